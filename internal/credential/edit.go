package credential

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/textfile"
)

// entries are the fields of a JSON object, held so that what we do not know survives a rewrite.
type entries map[string]json.RawMessage

func (e entries) put(key string, cred auth.Credential) {
	stored := login{IdentityToken: cred.RefreshToken, RegistryToken: cred.AccessToken}
	if cred.Username+cred.Password != "" {
		stored.Auth = base64.StdEncoding.EncodeToString([]byte(cred.Username + ":" + cred.Password))
	}
	e[key], _ = json.Marshal(stored) // strings always encode
}

// edit lets change alter the logins of a config file, while no other affix can. It writes through a symbolic link.
func edit(ctx context.Context, name string, mayCreate bool, change func(config, entries) error) error {
	file := followLinks(name)
	if info, err := os.Stat(file); err == nil && !info.Mode().IsRegular() {
		return fault.Usage.Errorf("%s is not a plain file, so it cannot hold logins", name)
	}
	if mayCreate {
		if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
			return err
		}
	}
	defer lock(ctx, file)()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	cfg, raw, err := load(file)
	if err != nil {
		return err
	}
	// load has shown that both are objects, null or absent.
	var fields, before entries
	_ = textfile.Unmarshal(raw, &fields)
	_ = json.Unmarshal(fields["auths"], &before)
	auths, all := entries{}, entries{}
	maps.Copy(auths, before)
	maps.Copy(all, fields)
	if err := change(cfg, auths); err != nil {
		return err
	}
	if maps.EqualFunc(before, auths, func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
		return nil
	}
	all["auths"], _ = json.Marshal(auths) // they have been read or made as JSON
	data, _ := json.MarshalIndent(all, "", "\t")
	if err := writePrivately(file, data); err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	return nil
}

// followLinks returns the file that a path leads to, which need not exist.
func followLinks(path string) string {
	const mostLinks = 40
	for range mostLinks {
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if dir, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil && !filepath.IsAbs(target) {
			target = filepath.Join(dir, target)
		}
		path = target
	}
	return path
}

// lock takes the file's directory, since the file is replaced. It takes the file too, which may be mounted into several directories.
// Where a file system has no such locks, it goes on without.
func lock(ctx context.Context, file string) (unlock func()) {
	held := []*flock.Flock{flock.New(filepath.Dir(file), flock.SetFlag(os.O_RDONLY)), flock.New(file, flock.SetFlag(os.O_RDONLY))}
	if runtime.GOOS == "windows" { // which cannot lock a directory, or replace a file that is open
		held = []*flock.Flock{flock.New(file + ".lock")}
	}
	for _, l := range held {
		_, _ = l.TryLockContext(ctx, 5*time.Millisecond)
	}
	return func() {
		for _, l := range held {
			_ = l.Close()
		}
	}
}

// private lets only the owner read a file.
const private = 0o600

func writePrivately(file string, data []byte) error {
	err := replacePrivately(file, data)
	// A file that is mounted by itself, as into a container, can be written and not replaced.
	if errors.Is(err, syscall.EBUSY) || errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.EROFS) {
		return overwrite(file, data)
	}
	return err
}

// overwrite first makes room with white space, which JSON allows. So a full disk leaves the file as good as it was.
func overwrite(file string, data []byte) error {
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE, private)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	room := bytes.Repeat([]byte(" "), max(int(size), len(data)))
	if _, err := f.Write(room[size:]); err != nil {
		return errors.Join(err, f.Truncate(size))
	}
	_ = f.Chmod(private) // only its owner may
	copy(room, data)
	if _, err := f.WriteAt(room, 0); err != nil {
		return err
	}
	return errors.Join(f.Truncate(int64(len(data))), f.Sync())
}

func replacePrivately(file string, data []byte) error {
	f, err := os.CreateTemp(filepath.Dir(file), "."+filepath.Base(file)+"-") // which is private from the start
	if err != nil {
		return err
	}
	defer safefile.Discard(f)
	if _, err := f.Write(data); err != nil {
		return err
	}
	if old, err := os.Stat(file); err == nil {
		safefile.KeepAccess(f, old, private)
	}
	return safefile.Install(f, file)
}
