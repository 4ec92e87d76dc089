# From the repository's root: docker build --file deploy/Dockerfile --tag hashmask:0.2.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN RUSTFLAGS="" cargo install --locked --path . --root /built

FROM debian:bookworm-slim
COPY --from=build /built/bin/hashmask /usr/local/bin/hashmask
RUN install --directory --owner 11211 --group 11211 /var/lib/hashmask
USER 11211:11211
WORKDIR /var/lib/hashmask
# A proxy's clients and admin port, then a node's.
EXPOSE 11211 12211 11311 12311
ENTRYPOINT ["hashmask"]
CMD ["local", "--listen=0.0.0.0:11211"]
