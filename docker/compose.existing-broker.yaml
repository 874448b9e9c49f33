# Runs only the agent, for a broker that you already have. Put the broker's address and your sources in
# configs/home.toml, and MQTT_USERNAME and MQTT_PASSWORD in a file named .env beside this one, then:
#   docker compose -f compose.existing-broker.yaml up
name: edge-agent

services:
  agent:
    build: {context: .., dockerfile: docker/Dockerfile}
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    network_mode: host  # so that localhost means this machine, for the broker and for the page
    volumes:
      - ../configs/home.toml:/etc/edge-agent.toml:ro
      - state:/state
    environment:
      EDGE_AGENT_CONFIG: /etc/edge-agent.toml
      EDGE_AGENT_HTTP__LISTEN: 127.0.0.1:8080
      EDGE_AGENT_BROKER__USERNAME: ${MQTT_USERNAME:-}
      EDGE_AGENT_BROKER__PASSWORD: ${MQTT_PASSWORD:-}

volumes:
  state:
