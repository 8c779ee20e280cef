package layout

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
)

const (
	lockPoll   = 3 * time.Millisecond
	lockNotice = 3 * time.Second
)

// locks order the processes that use one layout. The system frees them when a
// process dies, so none goes stale.
//
// Every writer holds the content lock in shared mode, and removing blobs needs it
// exclusively. A blob that a push has found in place therefore stays until that
// push has committed. Readers take no lock, so a stuck reader blocks nobody.
type locks struct {
	dir     string
	content *flock.Flock
	// writing does for the goroutines of one Layout, which share the content lock, what that does for processes.
	writing *sync.RWMutex
	// isAlone is set while Layout.Alone holds the content lock exclusively, and isFrozen while Layout.Frozen holds the index lock.
	isAlone, isFrozen *atomic.Bool
}

func newLocks(dir string) locks {
	return locks{dir, lockFile(filepath.Join(dir, "content.lock")), new(sync.RWMutex), new(atomic.Bool), new(atomic.Bool)}
}

func lockFile(path string) *flock.Flock {
	// Open for writing, which NFS requires of an exclusive lock.
	return flock.New(path, flock.SetFlag(os.O_CREATE|os.O_RDWR), flock.SetPermissions(0o666))
}

func await(ctx context.Context, lock *flock.Flock, try func(context.Context, time.Duration) (bool, error)) error {
	timer := time.AfterFunc(lockNotice, func() { notice.Infof(ctx, "waiting for another process to release %s", lock.Path()) })
	defer timer.Stop()
	if _, err := try(ctx, lockPoll); err != nil {
		return fmt.Errorf("lock %s: %w", lock.Path(), err)
	}
	return nil
}

func (l *locks) hold(ctx context.Context) error {
	// Once without ctx, so that a caller that was cancelled does not leave the others without the lock.
	if held, _ := l.content.TryRLock(); held {
		return nil
	}
	return await(ctx, l.content, l.content.TryRLockContext)
}

func (l *locks) release() error { return l.content.Unlock() }

// alone runs do while nobody else is writing to the layout, in this process or
// another. Without wait, do is skipped if somebody is.
func (l *locks) alone(ctx context.Context, wait bool, do func() error) error {
	if wait {
		l.writing.Lock()
	} else if !l.writing.TryLock() {
		return nil
	}
	defer l.writing.Unlock()
	if l.isAlone.Load() {
		return do()
	}
	return l.exclusively(ctx, wait, do)
}

// exclusively is alone for other processes only.
func (l *locks) exclusively(ctx context.Context, wait bool, do func() error) error {
	err := l.release()
	locked := wait
	if err == nil && wait {
		err = await(ctx, l.content, l.content.TryLockContext)
	} else if err == nil {
		locked, err = l.content.TryLock()
	}
	if err == nil && locked {
		err = do()
	}
	return cmp.Or(err, l.release(), l.hold(ctx))
}

func (l *locks) lockIndex(ctx context.Context) (unlock func(), err error) {
	if l.isFrozen.Load() {
		return func() {}, nil
	}
	return l.lock(ctx, "index.lock")
}

func (l *locks) lock(ctx context.Context, name string) (unlock func(), err error) {
	lock := lockFile(filepath.Join(l.dir, name))
	return func() { _ = lock.Unlock() }, await(ctx, lock, lock.TryLockContext)
}

// Alone implements store.Lockable. Other tools take no lock, and are not kept out.
func (l *Layout) Alone(ctx context.Context, do func(hasChanged bool) error) error {
	if l.opts.Access == store.Read {
		return errReadOnly
	}
	snap, err := l.snapshot()
	if err != nil {
		return err
	}
	return l.locks.exclusively(ctx, true, func() error {
		l.locks.isAlone.Store(true)
		defer l.locks.isAlone.Store(false)
		isCurrent, err := l.isCurrent(snap)
		if err != nil {
			return err
		}
		return do(!isCurrent)
	})
}

// Frozen implements store.Lockable.
func (l *Layout) Frozen(ctx context.Context, do func()) error {
	unlock, err := l.locks.lock(ctx, "index.lock")
	if err != nil {
		return err
	}
	defer unlock()
	l.locks.isFrozen.Store(true)
	defer l.locks.isFrozen.Store(false)
	l.forgetSnapshot()
	do()
	return nil
}
