//go:build unix

package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/test/rig"
)

func TestDockerArchivesAreReadAsLayouts(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	plain := []byte("the files of a layer")
	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	_, _ = zip.Write(plain)
	rig.Must(t, zip.Close())
	diffID, zipped := digest.FromBytes(plain), digest.FromBytes(packed.Bytes())
	config := fmt.Appendf(nil, `{"architecture":"amd64","os":"linux","rootfs":{"type":"layers","diff_ids":[%q]}}`, diffID)
	configFile := digest.FromBytes(config).Encoded() + ".json"

	// Each tool names its layers in its own way.
	layers := map[string]string{"saved": "one/layer.tar", "linked": "two/layer.tar", "named": zipped.Encoded() + ".tar.gz", "unnamed": "layer.tgz", "misnamed": diffID.Encoded() + ".tar.gz"}
	list := fmt.Sprintf(`[{"Config":%q,"RepoTags":["web:a","r.example/team/db:a"],"Layers":["one/layer.tar"]}`, configFile)
	for tag, file := range layers {
		sh.write("in/"+file, packed.Bytes())
		list += fmt.Sprintf(`,{"Config":%q,"RepoTags":["web:%s"],"Layers":[%q]}`, configFile, tag, file)
	}
	sh.write("in/one/layer.tar", plain)
	rig.Must(t, os.Remove(sh.path("in/two/layer.tar")))
	rig.Must(t, os.Symlink("../one/layer.tar", sh.path("in/two/layer.tar")))
	sh.write("in/"+configFile, config)
	sh.write("in/manifest.json", []byte(list+"]"))
	pack := func() { sh.exec("sh", "-c", "tar -cf images.tar -C in . && gzip -kf images.tar").ok() }
	pack()

	sh.try("restore", "--input", "images.tar", host).exits(0, "each image gets a new digest")
	for tag := range layers {
		want := ocispec.Descriptor{MediaType: ocispec.MediaTypeImageLayerGzip, Digest: zipped}
		if tag == "saved" || tag == "linked" {
			want = ocispec.Descriptor{MediaType: ocispec.MediaTypeImageLayer, Digest: diffID}
		}
		got := decode[ocispec.Manifest](t, sh.affix("manifest", "fetch", host+"/library/web:"+tag)).Layers[0]
		equal(t, tag, got.MediaType+" "+string(got.Digest), want.MediaType+" "+string(want.Digest))
	}
	sh.affix("repo", "check", host+"/library/web")
	equal(t, "the digest in a copy", sh.digest("copy", "--from-oci-layout-path", "images.tar.gz", "web:a", host+"/copy:v1"), sh.affix("resolve", host+"/team/db:a"))
	sh.try("backup", host+"/copy", "--base", "images.tar", "-o", "delta.tar").exits(2, "it is a Docker archive")

	sh.write("in/"+configFile, bytes.Replace(config, []byte("amd64"), []byte("arm64"), 1))
	pack()
	sh.try("restore", "--input", "images.tar", host).exits(6, "digest mismatch")
	sh.write("in/"+configFile, config)
	sh.write("in/one/layer.tar", bytes.ToUpper(plain))
	pack()
	sh.try("copy", "--from-oci-layout-path", "images.tar", "web:a", "--to-oci-layout", "damaged:v1").exits(6, "digest mismatch")
	rig.Must(t, os.Remove(sh.path("in/one/layer.tar")))
	pack()
	sh.try("restore", "--input", "images.tar", host).exits(2, `names "one/layer.tar", which it does not have`)
}
