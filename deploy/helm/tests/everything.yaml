# Turns on every part of the chart.
existingFilesSecret: homeward-files
imagePullSecrets: [{ name: registry-login }]
extraEnv:
  - { name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://collector:4318" }
extraVolumes: [{ name: scratch, emptyDir: {} }]
extraVolumeMounts: [{ name: scratch, mountPath: /scratch }]
listenAddress: "::"
autoscaling: { enabled: true }
resources: { limits: { memory: 2Gi } }
podDisruptionBudget: { maxUnavailable: 25% }
spread: { zones: DoNotSchedule }
service:
  public: { type: NodePort, port: 80, nodePort: 30081, externalTrafficPolicy: Local }
  internal:
    type: LoadBalancer
    loadBalancerClass: example.com/private
    loadBalancerSourceRanges: [10.0.0.0/8]
    annotations: { example.com/private: "true" }
ingress:
  enabled: true
  className: traefik
  annotations: { example.com/timeout: "60" }
  hosts: [sessions.example.com, "*.sessions.example.com"]
  tlsSecret: sessions-tls
httpRoute:
  enabled: true
  parentRefs: [{ name: public, namespace: gateways }]
  hostnames: [sessions.example.com]
  requestTimeout: 60s
networkPolicy:
  enabled: true
  publicFrom: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: gateways } } }]
  internalFrom: [{ ipBlock: { cidr: 10.0.0.0/8 } }]
  egress: [{ to: [{ ipBlock: { cidr: 10.0.0.0/8 } }] }]
serviceMonitor: { enabled: true, labels: { release: prometheus } }
prometheusRule: { enabled: true, labels: { release: prometheus } }
serviceAccount: { annotations: { example.com/role: homeward } }
podAnnotations: { example.com/team: video }
podLabels: { team: video }
nodeSelector: { kubernetes.io/os: linux }
tolerations: [{ key: dedicated, operator: Exists }]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{ matchExpressions: [{ key: pool, operator: In, values: [sessions] }] }]
priorityClassName: high
