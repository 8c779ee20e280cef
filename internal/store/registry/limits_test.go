package registry_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/transport"
	"github.com/affix-oci/affix/test/rig"
)

// hidden is a source whose registry cannot be told, as that of a delta.
type hidden struct{ store.BlobReader }

func TestUploadsInOppositeDirectionsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		chunkSize int64
		hide      bool
	}{"streams": {}, "chunks": {chunkSize: 100 << 10}, "hidden sources": {hide: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // only turns a hang into a failure
			defer cancel()
			hosts := &transport.Hosts{Concurrency: 1}
			var repos [2]*registry.Repository
			var blobs [2][]oci.Descriptor
			for side := range repos {
				p := rig.Start(t, rig.Olareg())
				for i := range 6 {
					blobs[side] = append(blobs[side], (&rig.Seeder{T: t, Store: p.Repository("app")}).Blob(rig.Noise(byte(10*side+i), 300<<10)))
				}
				conn := client.Connection{Registry: p.Host, PlainHTTP: true, Hosts: hosts}
				repos[side] = registry.New(client.New(conn), "app", registry.Options{Access: store.Write, ChunkSize: c.chunkSize})
			}
			rig.Must(t, parallel.Each(ctx, parallel.Indexes(12), func(ctx context.Context, i int) error {
				var from store.BlobReader = repos[i%2]
				if c.hide {
					from = hidden{from}
				}
				_, err := repos[1-i%2].PutBlob(ctx, store.BlobIn(from, blobs[i%2][i/2]))
				return err
			}))
		})
	}
}

func TestAListThatHoldsASlotDoesNotWaitForItsTurn(t *testing.T) {
	list := `{"tags":[` + strings.Repeat(`"v1",`, 100_000) + `"v2"]}`
	p := rig.Start(t, rig.Olareg(), rig.On("/tags/list", rig.Answer(http.StatusOK, "application/json", list)))
	ctx, cancel := context.WithTimeout(budget.To(t.Context(), budget.New(1024)), time.Minute) // only turns a hang into a failure
	defer cancel()
	budget.From(ctx).LongList() <- struct{}{}
	api := client.New(client.Connection{Registry: p.Host, PlainHTTP: true}).Repository("app", false)
	ctx, release, err := api.Reserve(ctx)
	rig.Must(t, err)
	defer release()
	_, err = api.Tags(ctx, "")
	rig.Must(t, err)
}
