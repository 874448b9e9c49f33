# Runs the agent with its own Mosquitto. Put MQTT_PASSWORD=... in a file named .env beside this one, then:
#   docker compose up                   (the page is at http://localhost:8080)
#   docker compose --profile demo up    (also replays the demo data)
name: edge-agent

x-agent: &agent
  build: {context: .., dockerfile: docker/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-login: &login
  EDGE_AGENT_BROKER__URL: mqtt://mosquitto
  EDGE_AGENT_BROKER__USERNAME: edge-agent
  EDGE_AGENT_BROKER__PASSWORD: ${MQTT_PASSWORD:?put MQTT_PASSWORD=... in docker/.env}

services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["1883:1883"]
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?put MQTT_PASSWORD=... in docker/.env}
    volumes:
      - ./mosquitto.conf:/etc/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    command:
      - sh
      - -ec
      - |
        rm -f /mosquitto/data/passwords
        mosquitto_passwd -b -c /mosquitto/data/passwords edge-agent "$$MQTT_PASSWORD"
        chown -R mosquitto:mosquitto /mosquitto/data
        exec mosquitto -c /etc/mosquitto.conf

  agent:
    <<: *agent
    restart: unless-stopped
    depends_on: [mosquitto]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["state:/state"]
    environment:
      <<: *login
      EDGE_AGENT_HTTP__LISTEN: 0.0.0.0:8080  # inside the container; `ports` publishes it only on loopback
      EDGE_AGENT_HTTP__TOKEN: ${HTTP_TOKEN:-}

  demo:
    <<: *agent
    profiles: [demo]
    depends_on:
      agent: {condition: service_healthy}
    healthcheck: {disable: true}
    environment: *login
    command: [demo, --serve, --broker, "mqtt://mosquitto"]

volumes:
  mosquitto:
  state:
