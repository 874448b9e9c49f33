# Three NATS servers and three workers. Put MQTT_PASSWORD=... in a file named .env beside this one, then:
#   docker compose -f compose.cluster.yaml up                     (MQTT on ports 1883 to 1885)
#   docker compose -f compose.cluster.yaml port worker1 8080      (prints the address of a worker's page)
name: edge-agent-cluster

x-server: &server
  image: nats:2.15
  restart: unless-stopped
  command: [--config, /etc/nats.conf]

x-server-settings: &server-settings
  STORE: /data
  PASSWORD: '"${MQTT_PASSWORD:?put MQTT_PASSWORD=... in docker/.env}"'  # quoted, or NATS would read 12ab as a number

x-worker: &worker
  build: {context: .., dockerfile: docker/Dockerfile, args: {EXTRAS: "[nats]"}}
  restart: unless-stopped
  depends_on: [nats1, nats2, nats3]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ports: ["127.0.0.1::8080"]
  entrypoint: [env, --unset=EDGE_AGENT_STATE, edge-agent, run]  # a worker keeps its state in NATS

x-worker-settings: &worker-settings
  EDGE_AGENT_CLUSTER__URL: nats://nats1:4222,nats://nats2:4222,nats://nats3:4222
  EDGE_AGENT_CLUSTER__USERNAME: edge-agent
  EDGE_AGENT_CLUSTER__PASSWORD: ${MQTT_PASSWORD}
  EDGE_AGENT_BROKER__USERNAME: edge-agent
  EDGE_AGENT_BROKER__PASSWORD: ${MQTT_PASSWORD}
  EDGE_AGENT_HTTP__TOKEN: ${HTTP_TOKEN:-}

services:
  nats1:
    <<: *server
    ports: ["1883:1883"]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats1:/data"]
    environment: {<<: *server-settings, SERVER_NAME: nats1}
  nats2:
    <<: *server
    ports: ["1884:1883"]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats2:/data"]
    environment: {<<: *server-settings, SERVER_NAME: nats2}
  nats3:
    <<: *server
    ports: ["1885:1883"]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats3:/data"]
    environment: {<<: *server-settings, SERVER_NAME: nats3}
  worker1:
    <<: *worker
    environment: {<<: *worker-settings, EDGE_AGENT_NAME: worker1, EDGE_AGENT_BROKER__URL: "mqtt://nats1"}
  worker2:
    <<: *worker
    environment: {<<: *worker-settings, EDGE_AGENT_NAME: worker2, EDGE_AGENT_BROKER__URL: "mqtt://nats2"}
  worker3:
    <<: *worker
    environment: {<<: *worker-settings, EDGE_AGENT_NAME: worker3, EDGE_AGENT_BROKER__URL: "mqtt://nats3"}

volumes:
  nats1:
  nats2:
  nats3:
