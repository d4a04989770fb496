# The dispatcher, its gateway and its broker. docs/deploying.md says what goes into site/, secrets/ and .env.
name: dispatcher

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local # it rotates, which the default does not

services:
  dispatcher:
    <<: *confined
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    depends_on: [mosquitto]
    environment:
      DISPATCHER_MQTT__HOST: mosquitto
      DISPATCHER_MQTT__USERNAME: dispatcher
      CWA_API_KEY_FILE: /run/secrets/cwa_api_key
      MQTT_PASSWORD_FILE: /run/secrets/mqtt_password
      NOTIFY_URLS_FILE: /run/secrets/notify_urls
    secrets: [cwa_api_key, mqtt_password, notify_urls]
    volumes:
      - ./site:/etc/dispatcher:ro
      - journal:/var/lib/dispatcher
    tmpfs: [/tmp]
    ports:
      - "127.0.0.1:8080:8080" # the page has no login

  gateway:
    <<: *confined
    profiles: [gateway] # it runs once .env has COMPOSE_PROFILES=gateway
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [gateway]
    init: true
    depends_on: [mosquitto]
    stop_grace_period: 20s # to release every device
    healthcheck:
      disable: true # the image's check asks for the daemon's page
    environment:
      DISPATCHER_MQTT__HOST: mosquitto
      DISPATCHER_MQTT__USERNAME: gateway
      DISPATCHER_STATE__PATH: /var/lib/dispatcher/gateway.json
      MQTT_PASSWORD_FILE: /run/secrets/gateway_password
    secrets: [gateway_password]
    volumes:
      - ./site:/etc/dispatcher:ro
      - gateway:/var/lib/dispatcher
    # For a serial line, with the number of the host's group dialout:
    # devices: [/dev/ttyUSB0]
    # group_add: ["20"]

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    secrets: [mosquitto_passwords]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - retained:/mosquitto/data
    ports:
      # Set these in .env, where every `docker compose up` finds them.
      - "${BROKER_ADDRESS:-127.0.0.1}:${BROKER_PORT:-1883}:${BROKER_PORT:-1883}"

secrets:
  cwa_api_key:
    file: secrets/cwa_api_key
  mqtt_password:
    file: secrets/mqtt_password
  gateway_password:
    file: secrets/gateway_password
  notify_urls:
    file: secrets/notify_urls
  mosquitto_passwords:
    file: secrets/mosquitto_passwords

volumes:
  journal:
  gateway:
  retained:
