# All scanners share one image. Build it as the Dockerfile says, or bring it with `docker load`.
# Then, in this folder:
#
#   boldstream keys keys --client scanner --client stimulus && sudo chown -R 10001 keys
#   echo BOLDSTREAM_HTTP_HOSTS=mri.example.org > .env    # this server's DNS names
#   docker compose run --rm prisma compile               # for each scanner, after each build
x-scanner: &scanner
  image: boldstream:0.1.0
  pull_policy: never
  environment:
    # A container does not know its server's name, and the console refuses names it does not know.
    BOLDSTREAM_HTTP_HOSTS: ${BOLDSTREAM_HTTP_HOSTS:-}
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
