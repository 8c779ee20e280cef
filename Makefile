# Tools are pinned here and stay out of go.mod. Each installs once, on first use.
TOOLS ?= $(shell go env GOCACHE)/../affix-tools
ORAS       := oras.land/oras/cmd/oras@v1.3.6
REGCTL     := github.com/regclient/regclient/cmd/regctl@v0.12.0
REGSYNC    := github.com/regclient/regclient/cmd/regsync@v0.12.0
CRANE      := github.com/google/go-containerregistry/cmd/crane@v0.22.1
COSIGN     := github.com/sigstore/cosign/v3/cmd/cosign@v3.1.1
REGISTRY   := github.com/distribution/distribution/v3/cmd/registry@v3.1.3
ZOT        := zotregistry.dev/zot@v1.4.4-0.20241020091450-edb549142830
LINT       := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
GORELEASER := github.com/goreleaser/goreleaser/v2@v2.17.0

# The commit or tag of each release. make test-interop holds today's binary to what they all promised.
RELEASES := ebf737a a69ee80 fb04efb

tool = $(abspath $(TOOLS))/$(subst @,/,$(1))
PEERS := $(foreach t,ORAS REGCTL REGSYNC CRANE COSIGN REGISTRY ZOT,$(call tool,$($(t))))
RELEASED := $(RELEASES:%=$(call tool,releases)/%)
space := $() $()
WITH_PEERS := PATH="$(CURDIR)/bin:$(subst $(space),:,$(PEERS)):$$PATH"

# TESTFLAGS=-race turns the race detector on, for the binary under test too.
TESTFLAGS ?=
FUZZTIME ?= 20s
ROUNDS ?= 20

.PHONY: build install demo test test-quick test-interop test-syft test-air-gap soak sweep fuzz bench lint cross docs snapshot release debian-peers

build:
	go build -o bin/ .

install:
	go install .

demo: build
	PATH="$(CURDIR)/bin:$$PATH" sh tools/demo.sh

# Many tests wait on a slow registry, so more of them than cores can run at once.
test:
	go test -timeout 40m -parallel $$(($$(getconf _NPROCESSORS_ONLN) + 1)) $(TESTFLAGS) ./...

# Unit tests with one seed of each model, and the main scenarios.
test-quick:
	go test $(TESTFLAGS) -skip '.*/.*/seed_[1-9]' ./cmd/... ./internal/... ./tools/...
	go test $(TESTFLAGS) ./test/e2e -run 'TestScenarios|TestAMirrorIsComplete' -mirror-seeds 8

# The pattern names the tests that meet other programs or real registries. make test has run the rest.
test-interop: $(RELEASED) $(PEERS) debian-peers
	$(WITH_PEERS) AFFIX_RELEASES="$(RELEASED)" go test -count=1 -timeout 40m -tags interop $(TESTFLAGS) ./test/e2e \
		-run 'Scenarios|CopyMatrix|Concurrent(Attaches|Mix|Replaces)|Peers|Differen|Oras|Distribution[23]|Released|ContainerImage|TagMoveLoses|ARefusedRoot|SyncDeleteFollows|UntagAmong' -rounds 2
	$(WITH_PEERS) go test -count=1 -timeout 40m -tags interop $(TESTFLAGS) ./internal/store -run '/^zot'
	$(WITH_PEERS) go test -count=1 -timeout 40m -tags interop $(TESTFLAGS) ./internal/removal -run '/^(zot|distribution)' -seeds 2

# syft takes too long to build for every change.
test-syft:
	@command -v syft >/dev/null || { echo "This needs syft on the PATH." >&2; exit 1; }
	go test -count=1 -tags interop $(TESTFLAGS) ./test/e2e -run TestSyft

# containerd needs root, and helm takes too long to build for every change.
test-air-gap: $(PEERS)
	@command -v helm >/dev/null && command -v containerd >/dev/null || { echo "This needs helm, containerd and ctr on the PATH." >&2; exit 1; }
	$(WITH_PEERS) go test -count=1 -tags interop $(TESTFLAGS) ./test/e2e -run 'TestContainerd|TestHelm'

soak: sweep $(PEERS) debian-peers
	$(WITH_PEERS) go test -count=1 -timeout 0 -tags interop ./test/e2e -run TestFaultSweep/in-distribution -sweep-runs 800
	$(WITH_PEERS) go test -count=1 -timeout 40m -tags interop -v ./test/e2e -run TestSoak -parallel 2 -rounds $(ROUNDS)

# Every fault in one scenario of each command, and then a sample in each of twelve.
SWEEP = go test -count=1 -timeout 0 $(TESTFLAGS) ./test/e2e -run TestFaultSweep -sweep-width 24
sweep:
	$(SWEEP) -sweep-runs 0
	$(SWEEP) -sweep-runs 30 -sweep-rounds 12

fuzz:
	@set -e; grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z]*' internal | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) "./$$(dirname $$file)"; done

bench: build $(PEERS) debian-peers
	$(WITH_PEERS) go run ./test/bench $(BENCHFLAGS)

lint: $(call tool,$(LINT))
	go build ./...
	go vet -tags interop ./...
	$</golangci-lint run

# affix has code for each system, and none for a processor. make snapshot builds every pair.
cross:
	GOOS=darwin GOARCH=arm64 CGO_ENABLED=0 go build -o /dev/null .
	GOOS=windows GOARCH=amd64 CGO_ENABLED=0 go build -o /dev/null .

docs:
	go run ./tools/gendocs > docs/commands.md

snapshot: $(call tool,$(GORELEASER))
	$</goreleaser release --snapshot --clean --skip=docker

release: $(call tool,$(GORELEASER))
	$</goreleaser release --clean

debian-peers:
	@command -v docker-registry >/dev/null && command -v skopeo >/dev/null || \
		{ echo "This needs the Debian packages docker-registry and skopeo." >&2; exit 1; }

$(RELEASED): $(call tool,releases)/%:
	@git cat-file -e '$*^{commit}' 2>/dev/null || \
		{ echo "The release $* is built from the git history, which lacks it. In a shallow clone, run: git fetch --unshallow --tags" >&2; exit 1; }
	rm -rf $@.new && mkdir -p $@.new/source
	git archive $* | tar -x -C $@.new/source
	go build -C $@.new/source -buildvcs=false -o ../affix .
	rm -rf $@.new/source && mv $@.new $@

# go install refuses zot's go.mod, so it is built from a module that only requires it.
$(call tool,$(ZOT)):
	rm -rf $@.new && mkdir -p $@.new/source
	cd $@.new/source && go mod init zot && go get $(ZOT) && \
		go build -mod=mod -tags containers_image_openpgp -o ../zot zotregistry.dev/zot/cmd/zot
	rm -rf $@.new/source && mv $@.new $@

define install-tool
$(call tool,$(1)):
	GOBIN=$$@.new go install $(1)
	mv $$@.new $$@
endef
$(foreach t,ORAS REGCTL REGSYNC CRANE COSIGN REGISTRY LINT GORELEASER,$(eval $(call install-tool,$($(t)))))
