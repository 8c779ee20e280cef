package layout

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/affix-oci/affix/internal/notice"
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
}

func newLocks(dir string) locks {
	return locks{dir, lockFile(filepath.Join(dir, "content.lock"))}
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
	return await(ctx, l.content, l.content.TryRLockContext)
}

func (l *locks) release() error { return l.content.Unlock() }

// alone runs do while no other process is writing to the layout. Without wait, do
// is skipped if one is.
func (l *locks) alone(ctx context.Context, wait bool, do func() error) error {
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
	if err == nil {
		err = l.release()
	}
	if err != nil {
		return err
	}
	return l.hold(ctx)
}

func (l *locks) lockIndex(ctx context.Context) (unlock func(), err error) {
	return l.lock(ctx, "index.lock")
}

func (l *locks) lock(ctx context.Context, name string) (unlock func(), err error) {
	lock := lockFile(filepath.Join(l.dir, name))
	return func() { _ = lock.Unlock() }, await(ctx, lock, lock.TryLockContext)
}
