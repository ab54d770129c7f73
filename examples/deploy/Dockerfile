# Builds static images that hold one program each, and run it without root.
# From the root of the repository:
#
#   docker build -f examples/deploy/Dockerfile -t nbac .
#   docker build -f examples/deploy/Dockerfile -t shop --target shop .

FROM golang:1.27 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
# The copy includes .git, from which the build learns what "nbac version" prints.
COPY . .
RUN CGO_ENABLED=0 go build -o /out/ ./cmd/nbac ./examples/shop
RUN mkdir /out/data

FROM scratch AS shop
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/shop /usr/local/bin/shop
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/shop"]

FROM scratch AS nbac
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/nbac /usr/local/bin/nbac
# A new Docker volume at /data takes its owner from this directory.
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/nbac"]
