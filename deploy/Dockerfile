# From the root of the repository:
#   docker build -f deploy/Dockerfile --build-arg VERSION=v1.2.3 -t priomq .

FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH TARGETVARIANT VERSION
# Without GOARM, an image for linux/arm/v6 would hold code for ARMv7.
RUN if [ "$TARGETARCH" = arm ]; then export GOARM="${TARGETVARIANT#v}"; fi \
 && CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath \
      -ldflags "-s -w -X github.com/priomq/priomq/internal/stats.release=$VERSION" \
      -o /out/priomq ./cmd/priomq \
 && mkdir /out/data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/priomq /usr/bin/priomq
COPY --from=build --chown=65532:65532 /out/data /var/lib/priomq
COPY deploy/container.yaml /etc/priomq/config.yaml
COPY LICENSE /usr/share/doc/priomq/
USER 65532:65532
VOLUME /var/lib/priomq
EXPOSE 1883 8083
ENTRYPOINT ["/usr/bin/priomq"]
CMD ["--config", "/etc/priomq/config.yaml"]
