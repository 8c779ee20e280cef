package budget

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

// all takes until nothing is left, and returns how often it could.
func all(try func(int64) (func(), bool), memory int64) (count int) {
	for {
		if _, ok := try(memory); !ok {
			return count
		}
		count++
	}
}

func TestThePartsFitTheLimit(t *testing.T) {
	for _, limit := range []int{64, 256, 1024, 20000} {
		b := New(limit)
		files := spareFiles + b.Stores()*filesPerStore + all(b.TryBlob, 0)*filesPerBlob + all(b.TryAhead, 0) + cap(b.reads) + cap(b.connections.open)
		if files > limit {
			t.Errorf("%d files at a limit of %d", files, limit)
		}
	}
}

func TestAUsualLimitLeavesOnlyMemoryToBoundTheWork(t *testing.T) {
	b := New(4096)
	if blobs := all(b.TryBlob, 256<<10); b.Stores() < 64 || b.Requests() < 4*128 || blobs < 128 || blobs*256<<10 > blobMemory {
		t.Errorf("%d stores, %d requests, %d blobs", b.Stores(), b.Requests(), blobs)
	}
}

func TestWorkThatHasAShareWaitsForNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(To(t.Context(), New(256)), time.Hour)
		defer cancel()
		held, _, _ := Blob(ctx, 2*blobMemory)
		if _, _, err := Blob(held, 1); err != nil {
			t.Error(err)
		}
		if _, _, err := Blob(ctx, 1); err == nil {
			t.Error("other work gets a share of memory that is spent")
		}
	})
}
