package transfer

import "github.com/opencontainers/go-digest"

// Reached reports whether a copy has dealt with a manifest and its attachments. That includes a subject that is gone.
func (c *Copier) Reached(d digest.Digest) bool { return c.hasReached(d) }
