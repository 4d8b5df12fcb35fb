# First: boldstream keys deploy/keys --client scanner && sudo chown -R 10001 deploy/keys
# After each build, for each scanner: docker compose run --rm prisma compile
x-scanner: &scanner
  build: {context: .., dockerfile: deploy/Dockerfile}
  image: boldstream
  restart: unless-stopped
  stop_grace_period: 2m
  # ZeroMQ cannot limit the size of a whole message; see docs/guides/security.md.
  mem_limit: 6g
  memswap_limit: 6g
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  prisma:
    <<: *scanner
    ports: ["5555:5555", "5556:5556", "8765:8765"]
    volumes: ["prisma:/data", "./keys:/keys:ro"]
  terra:
    <<: *scanner
    ports: ["5565:5555", "5566:5556", "8766:8765"]
    volumes: ["terra:/data", "./keys:/keys:ro"]

volumes:
  prisma:
  terra:
