# The base needs a shell, for CI jobs, and CA certificates. No step runs in it, so any
# platform builds without emulation. The context holds the binary as OS/ARCH/affix.
ARG BASE=docker.io/library/alpine:3.22
FROM ${BASE}
ARG TARGETPLATFORM
COPY ${TARGETPLATFORM}/affix /usr/local/bin/affix
# The user has no home of its own, and affix login needs one that it can write to.
ENV HOME=/tmp
WORKDIR /tmp
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/affix"]
CMD ["--help"]
