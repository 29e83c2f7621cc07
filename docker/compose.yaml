# From the folder that holds the problem file:
#   export HOST_USER="$(id -u):$(id -g)" RANKS=4
#   docker compose -f path/to/docker/compose.yaml run --rm goalfem solve problem.toml
services:
  goalfem:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: goalfem
    entrypoint: ["mpirun", "-n", "${RANKS:-2}", "goalfem"]
    command: ["--help"]
    # The results then belong to you, and not to root.
    user: "${HOST_USER:?set HOST_USER to your user and group numbers, as in 1000:1000}"
    volumes:
      - "${PWD}:/data"
    # The ranks talk through shared memory, of which Docker gives only 64 MB by itself.
    shm_size: 2gb
    init: true
    stop_grace_period: 1m
