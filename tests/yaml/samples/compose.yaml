# Local development stack.
# Start it with: docker compose up

x-common: &common
  restart: unless-stopped   # also after a reboot
  logging:
    driver: json-file
    options: {max-size: "10m", max-file: "3"}

services:
  web:
    <<: *common
    image: "shop/web:1.10"
    ports:
      - "8080:80"   # plain
      - "8443:443"
    environment: &env
      DB_HOST: db
      DEBUG: 'no'
      # WORKERS: 4
    command: >
      serve --port 80
      --verbose

  # Runs the queue.
  worker:
    <<: *common
    image: shop/worker
    environment: *env
    volumes: []
    healthcheck:
      test: [
        "CMD",   # no shell
        "check",
      ]
      retries: 0x0A

volumes:
  data:
  cache: {}  # filled by the override file
