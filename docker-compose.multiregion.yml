# Three regions and geo DNS on one machine. A region is a node, its registry and a member of the global store.
# docs/operations/deployment.md shows how to start it.

x-homeward: &homeward
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    HOMEWARD__SECRETS__SESSION_KEYS: ${HOMEWARD__SECRETS__SESSION_KEYS:?run homeward init --env}
    HOMEWARD__SECRETS__PEER_KEYS: ${HOMEWARD__SECRETS__PEER_KEYS:?run homeward init --env}
    HOMEWARD__SECRETS__ADMIN_TOKEN: ${HOMEWARD__SECRETS__ADMIN_TOKEN:?run homeward init --env}
    HOMEWARD__AUTH__HS256_SECRET: ${HOMEWARD__AUTH__HS256_SECRET:?run homeward init --env}

x-node: &node
  <<: *homeward
  build: { context: ., target: node }
  restart: unless-stopped
  # shutdown_delay, 30 s for sockets, and a margin.
  stop_grace_period: 45s
  volumes:
    - ./deploy/compose/regions.toml:/etc/homeward/regions.toml:ro

x-dns: &dns
  <<: *homeward
  build: { context: ., target: dns }
  volumes:
    - ./deploy/compose/regions.toml:/etc/homeward/regions.toml:ro
    - dns:/var/lib/homeward/dns

x-redis: &redis
  image: redis:7.2-bookworm
  restart: unless-stopped

x-etcd: &etcd
  image: gcr.io/etcd-development/etcd:v3.6.15
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-members: &members us-east=http://172.28.0.31:2380,us-west=http://172.28.0.32:2380,eu-west=http://172.28.0.33:2380

services:
  us-east:
    <<: *node
    command: [homeward, serve, --config, /etc/homeward/regions.toml, --region, us-east]
    healthcheck:
      test: [CMD, homeward, probe, "http://172.28.0.11:8081/healthz"]
    depends_on:
      us-east-redis: { condition: service_healthy }
      us-east-etcd: { condition: service_healthy }
    networks:
      homeward: { ipv4_address: 172.28.0.11 }
    ports: ["127.0.0.1:8081:8081", "127.0.0.1:9081:9081"]

  us-west:
    <<: *node
    command: [homeward, serve, --config, /etc/homeward/regions.toml, --region, us-west]
    healthcheck:
      test: [CMD, homeward, probe, "http://172.28.0.12:8081/healthz"]
    depends_on:
      us-west-redis: { condition: service_healthy }
      us-west-etcd: { condition: service_healthy }
    networks:
      homeward: { ipv4_address: 172.28.0.12 }
    ports: ["127.0.0.1:8082:8081", "127.0.0.1:9082:9081"]

  eu-west:
    <<: *node
    command: [homeward, serve, --config, /etc/homeward/regions.toml, --region, eu-west]
    healthcheck:
      test: [CMD, homeward, probe, "http://172.28.0.13:8081/healthz"]
    depends_on:
      eu-west-redis: { condition: service_healthy }
      eu-west-etcd: { condition: service_healthy }
    networks:
      homeward: { ipv4_address: 172.28.0.13 }
    ports: ["127.0.0.1:8083:8081", "127.0.0.1:9083:9081"]

  # Registries keep nothing on disk: one that comes back empty is loaded from the mirror.
  us-east-redis:
    <<: *redis
    command: [
      redis-server, --bind, 172.28.0.21, --port, "6379", --protected-mode, "no",
      --maxmemory, 256mb, --maxmemory-policy, noeviction, --save, ""
    ]
    healthcheck:
      test: [CMD, redis-cli, -e, -h, 172.28.0.21, ping]
      interval: 2s
    networks:
      homeward: { ipv4_address: 172.28.0.21 }

  us-west-redis:
    <<: *redis
    command: [
      redis-server, --bind, 172.28.0.22, --port, "6379", --protected-mode, "no",
      --maxmemory, 256mb, --maxmemory-policy, noeviction, --save, ""
    ]
    healthcheck:
      test: [CMD, redis-cli, -e, -h, 172.28.0.22, ping]
      interval: 2s
    networks:
      homeward: { ipv4_address: 172.28.0.22 }

  eu-west-redis:
    <<: *redis
    command: [
      redis-server, --bind, 172.28.0.23, --port, "6379", --protected-mode, "no",
      --maxmemory, 256mb, --maxmemory-policy, noeviction, --save, ""
    ]
    healthcheck:
      test: [CMD, redis-cli, -e, -h, 172.28.0.23, ping]
      interval: 2s
    networks:
      homeward: { ipv4_address: 172.28.0.23 }

  # The global store works while any two members run. A member that comes back rejoins from its volume.
  # The checks ask for `status`, as `health` fails on a full store and would keep the nodes from starting.
  us-east-etcd:
    <<: *etcd
    command: [
      etcd, --name, us-east, --data-dir, /data,
      --listen-client-urls, "http://172.28.0.31:2379", --advertise-client-urls, "http://172.28.0.31:2379",
      --listen-peer-urls, "http://172.28.0.31:2380", --initial-advertise-peer-urls, "http://172.28.0.31:2380",
      --initial-cluster, *members, --pre-vote, --heartbeat-interval, "100", --election-timeout, "1000"
    ]
    healthcheck:
      test: [CMD, etcdctl, --endpoints, "http://172.28.0.31:2379", endpoint, status]
      interval: 2s
      start_period: 30s
    networks:
      homeward: { ipv4_address: 172.28.0.31 }
    volumes:
      - us-east-etcd:/data

  us-west-etcd:
    <<: *etcd
    command: [
      etcd, --name, us-west, --data-dir, /data,
      --listen-client-urls, "http://172.28.0.32:2379", --advertise-client-urls, "http://172.28.0.32:2379",
      --listen-peer-urls, "http://172.28.0.32:2380", --initial-advertise-peer-urls, "http://172.28.0.32:2380",
      --initial-cluster, *members, --pre-vote, --heartbeat-interval, "100", --election-timeout, "1000"
    ]
    healthcheck:
      test: [CMD, etcdctl, --endpoints, "http://172.28.0.32:2379", endpoint, status]
      interval: 2s
      start_period: 30s
    networks:
      homeward: { ipv4_address: 172.28.0.32 }
    volumes:
      - us-west-etcd:/data

  eu-west-etcd:
    <<: *etcd
    command: [
      etcd, --name, eu-west, --data-dir, /data,
      --listen-client-urls, "http://172.28.0.33:2379", --advertise-client-urls, "http://172.28.0.33:2379",
      --listen-peer-urls, "http://172.28.0.33:2380", --initial-advertise-peer-urls, "http://172.28.0.33:2380",
      --initial-cluster, *members, --pre-vote, --heartbeat-interval, "100", --election-timeout, "1000"
    ]
    healthcheck:
      test: [CMD, etcdctl, --endpoints, "http://172.28.0.33:2379", endpoint, status]
      interval: 2s
      start_period: 30s
    networks:
      homeward: { ipv4_address: 172.28.0.33 }
    volumes:
      - eu-west-etcd:/data

  dns-config:
    <<: *dns
    command: [
      homeward, export, gdnsd, --config, /etc/homeward/regions.toml,
      --out, /var/lib/homeward/dns, --listen, "172.28.0.53:8053"
    ]
    networks:
      homeward: { ipv4_address: 172.28.0.52 }

  dns:
    <<: *dns
    command: [gdnsd, -c, /var/lib/homeward/dns, start]
    # gdnsd has no use for the secrets.
    environment: {}
    restart: unless-stopped
    depends_on:
      dns-config: { condition: service_completed_successfully }
    networks:
      homeward: { ipv4_address: 172.28.0.53 }
    ports: ["127.0.0.1:8053:8053/udp", "127.0.0.1:8053:8053/tcp"]

networks:
  homeward:
    ipam:
      config:
        - subnet: 172.28.0.0/24

volumes:
  dns: {}
  us-east-etcd: {}
  us-west-etcd: {}
  eu-west-etcd: {}
