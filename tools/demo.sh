#!/bin/sh
# The main job, on an image layout in a temporary directory.
set -eu
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
cd "$dir"

show() {
	printf '\n$ %s\n' "$*"
	"$@"
}

echo 'the program' >app.bin
echo '{"spdxVersion": "SPDX-2.3"}' >sbom.json
echo 'a stand-in for a signature' >app.sig

show affix push --oci-layout store:v1 app.bin
show affix attach --oci-layout store:v1 sbom.json
show affix attach --oci-layout store:v1 --artifact-type application/vnd.example.signature app.sig
show affix discover --oci-layout store:v1
show affix pull --oci-layout store:v1 -o out
show affix pull --oci-layout store:v1 --artifact-type sbom -o out
cmp app.bin out/app.bin
cmp sbom.json out/sbom.json
printf '\nBoth files came back unchanged.\n'
