apiVersion: v1
kind: Service
metadata:
  name: stock
spec:
  selector: {app: stock}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stock
spec:
  # With two, one is at hand to finish the other's transactions if it dies.
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: stock}
  template:
    metadata:
      labels: {app: stock}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      # A replica stops in three steps, and this covers them all. It goes on serving
      # during preStop, while the Service stops sending it requests. On SIGTERM it
      # calls server.Shutdown, and only then node.Drain.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: stock}
      containers:
        - name: stock
          image: shop
          args:
            - stock
            - --listen=:7400
            - --http=:8080
            - --cluster=$(CLUSTER)
            - --peers=$(PEERS)
          env:
            - name: CLUSTER
              valueFrom:
                configMapKeyRef: {name: nbac, key: cluster}
            - name: PEERS
              valueFrom:
                configMapKeyRef: {name: nbac, key: peers}
            - name: NBAC_SECRET
              valueFrom:
                secretKeyRef: {name: nbac, key: secret}
            - name: SHOP_DSN
              valueFrom:
                secretKeyRef: {name: shop, key: stock-dsn}
          ports:
            - {name: members-tcp, containerPort: 7400, protocol: TCP}
            - {name: members-udp, containerPort: 7400, protocol: UDP}
            - {name: http, containerPort: 8080}
          # There is no CPU limit, because a throttled member looks dead to its peers.
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 512Mi}
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 2
          livenessProbe:
            tcpSocket: {port: http}
            failureThreshold: 6
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stock
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: stock}
