# Three witnesses and the two services of examples/shop, for Kubernetes 1.30 or later.
# docs/guide/production.md says which two Secrets to create first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shop

resources:
  - witness.yaml
  - orders.yaml
  - stock.yaml

configMapGenerator:
  - name: nbac
    literals:
      # Give each environment its own name, so that staging never joins production.
      - cluster=shop-production
      - peers=witness-0.witness:7400,witness-1.witness:7400,witness-2.witness:7400
  - name: shop
    literals:
      # The orders service posts an event here for each order.
      - events=http://events/

# Set newName to where you pushed the images of ../Dockerfile.
images:
  - {name: nbac, newName: nbac, newTag: v1}
  - {name: shop, newName: shop, newTag: v1}
