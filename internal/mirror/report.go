package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/transfer"
)

// Status is what became of a tag.
type Status string

// The statuses. A dry run has Missing, Different or Incomplete in place of Copied.
const (
	Copied     Status = "copied"
	Missing    Status = "missing"
	Different  Status = "different"  // the tag names something else in the target
	Incomplete Status = "incomplete" // the target has the tag, and lacks something that belongs to it
	Unchanged  Status = "unchanged"
	Kept       Status = "kept"    // different, and left for NoClobber
	Skipped    Status = "skipped" // it has none of the platforms
	Failed     Status = "failed"
	Deleted    Status = "deleted" // the source no longer has it
	Extra      Status = "extra"   // a dry run has this in place of Deleted
)

// Statuses lists them in the order of a summary.
var Statuses = []Status{Copied, Missing, Different, Incomplete, Unchanged, Kept, Skipped, Failed}

// Result is the outcome for one tag, untagged subject or repository.
type Result struct {
	Source      string        `json:"source"`
	Target      string        `json:"target"`
	Tag         string        `json:"tag,omitempty"`
	Digest      digest.Digest `json:"digest,omitempty"`
	Status      Status        `json:"status"`
	Attachments int           `json:"attachments"`
	Bytes       int64         `json:"bytes"`
	Error       string        `json:"error,omitempty"`
	// Refused marks a failed tag that did not pass the gate. Nothing of it was written.
	Refused bool `json:"refused,omitempty"`

	// SourceDigest differs from Digest if platforms were picked.
	SourceDigest digest.Digest `json:"-"`
	Err          error         `json:"-"`
}

func (r Result) failed(err error) Result {
	r.Status, r.Error, r.Err = Failed, err.Error(), err
	return r
}

// Answers reports whether the result is that of a name.
func (r Result) Answers(name Name) bool {
	return name.Tag == r.Tag && (r.Tag != "" || name.Digest == r.SourceDigest)
}

// In names what the result is about, in one of its two repositories.
func (r Result) In(repository string) string {
	switch {
	case r.Tag != "":
		return repository + ":" + r.Tag
	case r.Digest != "":
		return repository + "@" + string(r.Digest)
	}
	return repository
}

// Report is the outcome of a sync.
type Report struct {
	Tags []Result `json:"tags"`
	// Untagged holds the subjects that no tag leads to, unless they are unchanged.
	Untagged []Result `json:"untagged"`
	// Repositories holds those that failed as a whole.
	Repositories []Result `json:"repositories"`
	// Deleted holds the tags of the targets that the sources no longer have.
	Deleted []Result `json:"deleted"`
	// LeftOut holds what was seen and not copied, although no flag excluded it.
	LeftOut []LeftOut `json:"leftOut,omitempty"`
	Bytes   int64     `json:"bytes"`

	// unchanged holds the results that Untagged leaves out.
	unchanged []Result
	// unselected names the sources of which the filters have left nothing.
	unselected []string
}

// LeftOut is something in a source that was not copied.
type LeftOut struct {
	Source string `json:"source"`
	transfer.Omission
}

func (r *Report) add(result Result) {
	r.Bytes += result.Bytes
	switch {
	case result.Tag != "":
		r.Tags = append(r.Tags, result)
	case result.Status != Unchanged:
		r.Untagged = append(r.Untagged, result)
	default:
		r.unchanged = append(r.unchanged, result)
	}
}

// Images returns the result of each root, with or without a tag.
func (r *Report) Images() []Result { return slices.Concat(r.Tags, r.Untagged, r.unchanged) }

func (r *Report) sort() {
	slices.SortStableFunc(r.LeftOut, func(a, b LeftOut) int { return cmp.Compare(a.Source, b.Source) })
	for _, list := range []*[]Result{&r.Tags, &r.Untagged, &r.Repositories, &r.Deleted} {
		*list = append([]Result{}, *list...) // so that JSON has an array
		slices.SortStableFunc(*list, func(a, b Result) int {
			return cmp.Or(cmp.Compare(a.In(a.Source), b.In(b.Source)), cmp.Compare(a.Target, b.Target))
		})
	}
}

// Count returns how many tags have a status.
func (r *Report) Count(status Status) (count int) {
	for _, result := range r.Tags {
		if result.Status == status {
			count++
		}
	}
	return count
}

// Failed returns the results of all that has failed.
func (r *Report) Failed() []Result {
	return slices.DeleteFunc(slices.Concat(r.Repositories, r.Tags, r.Untagged), func(result Result) bool { return result.Err == nil })
}

// Failures returns an error that lists each failure, or nil. It has the kind that they share, if they do.
func (r *Report) Failures() error {
	var failures []error
	failed := r.Failed()
	// A registry that is out of reach is told of once, however many repositories it has.
	sharing := map[*unreachableError]int{}
	for _, result := range failed {
		if dead, ok := errors.AsType[*unreachableError](result.Err); ok {
			sharing[dead]++
		}
	}
	for _, result := range failed {
		dead, _ := errors.AsType[*unreachableError](result.Err)
		switch count := sharing[dead]; {
		case count > 1:
			failures, sharing[dead] = append(failures, fmt.Errorf("  %d repositories: %w", count, dead)), 0
		case count == 1 || dead == nil:
			failures = append(failures, fmt.Errorf("  %s to %s: %w", result.In(result.Source), result.Target, result.Err))
		}
	}
	if len(failures) == 0 {
		return nil
	}
	kind := fault.KindOf(failures[0])
	if slices.ContainsFunc(failures, func(err error) bool { return fault.KindOf(err) != kind }) {
		kind = fault.Other
	}
	if !slices.ContainsFunc(failed, func(result Result) bool { return !result.Refused }) {
		return kind.Errorf("%d failed at the gate, and no tag was set for them:\n%w", len(failed), errors.Join(failures...))
	}
	return kind.Errorf("%d failed, and running this again does only what is left:\n%w", len(failed), errors.Join(failures...))
}

// StoppedAtOnce returns the failure of a repository, if that is all there is to report.
func (r *Report) StoppedAtOnce() error {
	if len(r.Repositories) != 1 || len(r.Tags)+len(r.Untagged) > 0 {
		return nil
	}
	return r.Repositories[0].Err
}

// Differences is for a dry run. It fails if a target lacks something, or has something else under a tag.
func (r *Report) Differences() error {
	if count := r.Count(Missing) + r.Count(Different) + r.Count(Incomplete) + r.Count(Kept) + len(r.Untagged); count > 0 {
		return fault.Check.Errorf("the target does not match its source: %d missing, different or incomplete", count)
	}
	if len(r.Deleted) > 0 {
		return fault.Check.Errorf("the target has tags that its source no longer has: %d extra", len(r.Deleted))
	}
	if len(r.unselected) > 0 {
		return fault.Check.Errorf("there is nothing to check, since no tag of %s passes the filters", strings.Join(r.unselected, ", "))
	}
	return nil
}

// ErrLost reports that a source does not hold all that it names.
var ErrLost = fault.NotFound.Errorf("the source has lost manifests")

// Lost fails if an attachment was left out because its source has lost it.
func (r *Report) Lost() error {
	var lost []string
	for _, o := range r.LeftOut {
		if o.Reason == transfer.Lost {
			lost = append(lost, string(o.Digest))
		}
	}
	if len(lost) == 0 {
		return nil
	}
	return fmt.Errorf("%w, so attachments may be missing: %s", ErrLost, strings.Join(lost, ", "))
}
