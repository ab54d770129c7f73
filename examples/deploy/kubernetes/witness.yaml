apiVersion: v1
kind: Service
metadata:
  name: witness
spec:
  clusterIP: None
  # The witnesses must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector: {app: witness}
  ports:
    - {name: members-tcp, port: 7400, protocol: TCP}
    - {name: members-udp, port: 7400, protocol: UDP}
    - {name: admin, port: 8400}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: witness
spec:
  serviceName: witness
  replicas: 3
  # No witness is ready alone, so they start together. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: {app: witness}
  template:
    metadata:
      labels: {app: witness}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8400"}
    spec:
      # This is longer than --drain-timeout, so a drain that fails can say why.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        # A new volume belongs to root. Without this the witness cannot write its log.
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        # Losing one machine must cost one witness at most, so this needs three machines.
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: witness}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels: {app: witness}
      containers:
        - name: witness
          image: nbac
          args:
            - witness
            - --name=$(POD)
            - --dir=/data/log
            - --listen=:7400
            - --http=:8400
            - --cluster=$(CLUSTER)
            - --peers=$(PEERS)
            - --secret-file=/etc/nbac/secret
            - --token-file=/etc/nbac/token
            - --drain-timeout=25s
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: CLUSTER
              valueFrom:
                configMapKeyRef: {name: nbac, key: cluster}
            - name: PEERS
              valueFrom:
                configMapKeyRef: {name: nbac, key: peers}
            # This lets "kubectl exec witness-0 -- nbac status" find the witness.
            - {name: NBAC_ADMIN, value: "127.0.0.1:8400"}
          ports:
            - {name: members-tcp, containerPort: 7400, protocol: TCP}
            - {name: members-udp, containerPort: 7400, protocol: UDP}
            - {name: admin, containerPort: 8400}
          # There is no CPU limit, because a throttled member looks dead to its peers.
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          startupProbe:
            httpGet: {path: /metrics, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /admin/ready, port: admin}
            periodSeconds: 2
          # Never use /admin/ready here: a restart does not bring back a lost majority.
          livenessProbe:
            httpGet: {path: /metrics, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: nbac, mountPath: /etc/nbac, readOnly: true}
      volumes:
        - name: nbac
          secret: {secretName: nbac, defaultMode: 0440}
  volumeClaimTemplates:
    # Leave these claims out of snapshots and restores: an old log has forgotten its promises.
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: witness
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: witness}
