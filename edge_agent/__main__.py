from edge_agent.app.cli import main

if __name__ == "__main__":
    main()
