# Alert rules for Homeward. They expect every node to be scraped under job="homeward".
# Gauges that all nodes of a region report alike are read with max, never with sum.

groups:
  - name: homeward-service
    rules:
      - alert: HomewardNodeDown
        expr: up{job="homeward"} == 0
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}"
          description: "Check the node's process and its internal_listen address."

      - alert: HomewardRegionSilent
        expr: |
          group by (region) (last_over_time(homeward_config_reload_failed[6h]))
          unless group by (region) (homeward_config_reload_failed)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No node of {{ $labels.region }} reports metrics"
          description: "Run `homeward region status` against another region to see who serves its home."

      - alert: HomewardUnavailable
        expr: |
          sum by (region) (rate(homeward_operations_total{result="unavailable"}[5m]))
          / sum by (region) (rate(homeward_operations_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.region }} answers over 1% of operations with 503"
          description: "Look for an open breaker, a fenced home, a full registry or shed load."

      - alert: HomewardDegraded
        expr: sum by (region, cause) (rate(homeward_degraded_total[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.region }} gives degraded answers ({{ $labels.cause }})"
          description: "Sessions go on unconfirmed. Heartbeats get 503 once the grace time has passed."

      - alert: HomewardSlowHeartbeats
        expr: |
          histogram_quantile(0.99,
            sum by (region, le) (rate(homeward_operation_seconds_bucket{operation="heartbeat"}[5m]))
          ) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Heartbeats in {{ $labels.region }} take over 500 ms at the 99th percentile"
          description: "Check the CPU of nodes and registry, and the round trips to peers."

      - alert: HomewardShedding
        expr: sum by (region) (rate(homeward_shed_total[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.region }} sheds load"
          description: "Starts are shed first. `homeward_look_ups` shows whether a store is the limit; if not, add nodes."

      - alert: HomewardReloadFailed
        expr: max by (region) (homeward_config_reload_failed) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A node in {{ $labels.region }} refused its new configuration"
          description: "It runs on its old settings and may not survive a restart. Run `homeward check`."

  - name: homeward-routing
    rules:
      - alert: HomewardHomeTrouble
        expr: max by (region, home, cause) (homeward_home_trouble{cause!="needs_operator"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.region }} has a trouble with the home {{ $labels.home }} ({{ $labels.cause }})"
          description: "`homeward region status` and the node's log give the cause in full."

      - alert: HomewardNeedsOperator
        expr: max by (home, command) (homeward_needs_operator) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.home }} has no server, and nothing will take it over"
          description: "Read why in `homeward region status`, then run `{{ $labels.command }}`."

      - alert: HomewardClockSkew
        expr: max by (region, clock) (abs(homeward_clock_skew_seconds)) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A {{ $labels.clock }} of {{ $labels.region }} has a wrong clock"
          description: "Set it. `homeward region status` says by how much it is off."

      - alert: HomewardHomeFailed
        expr: max by (home, served_by) (homeward_routing_state{state="failed"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.home }} has failed, and {{ $labels.served_by }} serves its sessions"
          description: "Nothing restores it by itself. Repair it, then run `homeward region restore`."

      - alert: HomewardHomeLeftDrained
        expr: max by (home) (homeward_routing_state{state="drained"}) == 1
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.home }} has been drained for two hours"
          description: "Restore it when the work is done. Its standby carries both loads until then."

      - alert: HomewardHomeFenced
        expr: max by (region, home) (homeward_fenced) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.region }} may not admit for {{ $labels.home }}"
          description: "It has neither a fresh lease nor its standby's promise. Check its links to both."

      - alert: HomewardRoutingDisagrees
        expr: max by (home) (homeward_routing_epoch) != min by (home) (homeward_routing_epoch)
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "Nodes disagree on the epoch of {{ $labels.home }}"
          description: "Some node has an old routing table. Check its link to the global store."

      - alert: HomewardPeerUnreachable
        expr: max by (region, target) (homeward_breaker_open{target!~"registry|global"}) == 1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.region }} cannot reach {{ $labels.target }}"
          description: "Travellers whose home is served there get degraded heartbeats and cannot start."

      - alert: HomewardForwardsFailing
        expr: |
          sum by (region, peer) (rate(homeward_forwards_total{result="failed"}[5m]))
          / sum by (region, peer) (rate(homeward_forwards_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of forwards from {{ $labels.region }} to {{ $labels.peer }} fail"
          description: "Check the link, and that both regions hold the same peer_keys."

      # increase() misses a counter that first appears above zero, hence the second half.
      - alert: HomewardHeldRequestsFailed
        expr: |
          sum by (region, result) (
            increase(homeward_held_total{result=~"failed|no_room"}[15m]) > 0
            or (
              homeward_held_total{result=~"failed|no_room"} > 0
              unless last_over_time(homeward_held_total[1h] offset 15m)
            )
          )
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.region }} could not hold requests through a takeover ({{ $labels.result }})"
          description: "With failed, they waited in vain: check the takeover. With no_room, too many waited at once."

  - name: homeward-stores
    rules:
      - alert: HomewardRegistryUnreachable
        expr: max by (region) (homeward_breaker_open{target="registry"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Nodes in {{ $labels.region }} cannot reach their registry"
          description: "Heartbeats are buffered, and reads fail. Check Redis."

      - alert: HomewardGlobalStoreUnreachable
        expr: max by (region) (homeward_breaker_open{target="global"}) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.region }} cannot reach the global store"
          description: "Known owners are served. New owners, the mirror and takeovers have to wait."

      # All regions report on the one store, so these two have no region.
      - alert: HomewardGlobalStoreNearlyFull
        expr: max(homeward_global_store_bytes / (homeward_global_store_quota_bytes > 0)) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The global store is over 80% full"
          description: "Make room before it refuses writes. For etcd, see docs/operations/runbook.md#a-full-etcd."

      - alert: HomewardGlobalStoreFull
        expr: max(homeward_global_store_full) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The global store is full and refuses writes"
          description: "New owners, the mirror and takeovers need room. For etcd, see docs/operations/runbook.md#a-full-etcd."

      - alert: HomewardRegistryFailedOver
        expr: max by (region) (increase(homeward_registry_failovers_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The registry of {{ $labels.region }} has a new primary"
          description: "Find out why, and check that it has a replica again."

      - alert: HomewardRegistryNearlyFull
        expr: max by (region) (homeward_registry_memory_bytes / (homeward_registry_max_memory_bytes > 0)) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The registry of {{ $labels.region }} is over 80% full"
          description: "Give it more memory. It also needs room for the homes that it stands by for."

      - alert: HomewardRegistryEvictsKeys
        expr: max by (region) (delta(homeward_registry_evicted_keys[10m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "The registry of {{ $labels.region }} evicts keys"
          description: "Limits may not hold. Set maxmemory-policy to noeviction."

      - alert: HomewardMirrorBehind
        expr: max by (region) (homeward_outbox_lag_seconds{consumer="mirror"}) > 10
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The mirror of {{ $labels.region }} is over 10 s behind"
          description: "Losing the region now would lose the changes of that time. Check the global store."

      - alert: HomewardConsumerBehind
        expr: max by (region, consumer) (homeward_outbox_lag_seconds{consumer!="mirror"}) > 300
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.consumer }} in {{ $labels.region }} is over five minutes behind"
          description: "Check its destination before the outbox overflows."

      - alert: HomewardEventsSetAside
        expr: sum by (region, consumer) (increase(homeward_events_set_aside_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.consumer }} in {{ $labels.region }} keeps refusing some events"
          description: "They are skipped. The log names each one, and the sink's answer."

      # increase() misses a counter that first appears above zero, hence the second half.
      - alert: HomewardOutboxOverflowed
        expr: |
          sum by (region, consumer) (
            increase(homeward_outbox_lost_total[15m]) > 0
            or (homeward_outbox_lost_total > 0 unless last_over_time(homeward_outbox_lost_total[1h] offset 15m))
          )
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.consumer }} in {{ $labels.region }} has lost events"
          description: "The mirror is rebuilt from the registry. Other consumers keep the gap."
