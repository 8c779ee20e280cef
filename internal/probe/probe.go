// Package probe finds out what a repository supports.
package probe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/upload"
)

// The results of a trial. Authentication has its scheme as its result instead.
const (
	Yes     = "yes"
	No      = "no"
	Unknown = "unknown"
)

// Finding is the result of one trial.
type Finding struct {
	Feature string `json:"feature"`
	Result  string `json:"result"`
	Detail  string `json:"detail,omitempty"`
}

// Report is what a probe found.
type Report struct {
	Features []Finding `json:"features"`
	// LeftBehind names what the probe pushed and could not remove.
	LeftBehind []string `json:"leftBehind"`
}

// SumUpLeftBehind describes LeftBehind briefly: a single tag, manifest or blob by name, and several by
// their count.
func (r *Report) SumUpLeftBehind() string {
	var parts []string
	for _, kind := range []string{"tag", "manifest", "blob"} {
		names := slices.DeleteFunc(slices.Clone(r.LeftBehind), func(name string) bool { return !strings.HasPrefix(name, kind+" ") })
		switch {
		case len(names) > 1:
			parts = append(parts, fmt.Sprintf("%d %ss", len(names), kind))
		case len(names) == 1:
			parts = append(parts, names[0])
		}
	}
	return strings.Join(parts, ", ")
}

// record notes a trial that ended in err, and reports whether it worked.
func (r *Report) record(feature string, err error) bool {
	finding := Finding{Feature: feature, Result: Yes}
	if err != nil {
		finding.Result, finding.Detail = No, err.Error()
	}
	if answer, ok := errors.AsType[*client.ResponseError](err); ok {
		finding.Detail = fmt.Sprintf("%d %s", answer.Status, answer.Message)
	}
	if errors.Is(err, errUntried) || isTransient(err) {
		finding.Result = Unknown
	}
	r.Features = append(r.Features, finding)
	return err == nil
}

// Run probes a repository. Without write it changes nothing. A report that
// comes with an error still tells what was left behind.
func Run(ctx context.Context, c *client.Client, name string, write bool) (*Report, error) {
	access := store.Read
	if write {
		access = store.Write
	}
	repo := registry.New(c, name, registry.Options{Access: access})
	tags, more, tagsErr := repo.TagPage(ctx, 1)
	if fault.Unauthorized.Matches(tagsErr) || isTransient(tagsErr) || fault.NotFound.Matches(tagsErr) && !write {
		return nil, tagsErr
	}
	if fault.NotFound.Ignore(tagsErr) != nil {
		if err := c.Ping(ctx); err != nil {
			return nil, err
		}
	}
	report := &Report{LeftBehind: []string{}}
	report.Features = []Finding{{Feature: "auth", Result: c.AuthScheme()}}
	switch {
	case tagsErr == nil && len(tags) > 1:
		tagsErr = errors.New("the registry ignores the page size")
	case !more && fault.NotFound.Ignore(tagsErr) == nil:
		tagsErr = fmt.Errorf("%w: paging can only be tested with at least two tags", errUntried)
	}
	report.record("tag-paging", tagsErr)
	if !write {
		return report, report.referrersAPI(ctx, repo)
	}
	api := c.Repository(name, true)
	w := &writer{report: report, repo: repo, trial: trial{api, upload.New(api, repo.StatBlob, 0)}}
	err := w.run(ctx)
	w.cleanUp(ctx)
	return report, errors.Join(err, ctx.Err())
}

func (r *Report) referrersAPI(ctx context.Context, repo *registry.Repository) error {
	hasAPI, err := repo.HasReferrersAPI(ctx)
	if err != nil {
		return err
	}
	if !hasAPI {
		err = errors.New("referrers are kept in referrers tags")
	}
	r.record("referrers-api", err)
	return nil
}
