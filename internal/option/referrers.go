package option

import (
	"os"
	"strconv"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

const (
	specReferrersAPI = "v1.1-referrers-api"
	specReferrersTag = "v1.1-referrers-tag"

	tagReferrersFlag     = "tag-referrers"
	tagReferrersVariable = "AFFIX_TAG_REFERRERS"
)

// BindReferrers adds the flag of a command that reads referrers.
func (t *Target) BindReferrers() {
	defer Connecting.Collect(t.cmd)()
	bindChoice(t.cmd, &t.spec, t.prefix+"distribution-spec", "how the registry keeps referrers, instead of detecting it", specReferrersAPI, specReferrersTag)
}

// BindReferrerWrites adds the flags of a command that changes referrers.
func (t *Target) BindReferrerWrites() {
	defer Connecting.Collect(t.cmd)()
	t.BindReferrers()
	t.convention = layout.ByEntry
	bindChoice(t.cmd, &t.convention, "layout-referrers", "how to record referrers in a layout", layout.ByEntry, layout.ByTag, layout.ByAnnotation)
	t.cmd.Flags().Var(&t.wait, "referrers-wait", "least time to wait before reading a list of referrers back; raise it if other writers can be slow")
	t.ownTags = t.cmd.Flags().Bool(tagReferrersFlag, false,
		"give each referrer a tag of its own in a registry, so that no timing can lose it (default $"+tagReferrersVariable+")")
}

func (t *Target) referrersMode() referrers.Mode {
	switch t.spec {
	case specReferrersAPI:
		return referrers.ByAPI
	case specReferrersTag:
		return referrers.ByTag
	}
	return referrers.Detect
}

// LeaveListsAlone is for a command that was told to list no referrer, which an own tag would do.
func (t *Target) LeaveListsAlone() { t.ownTags = nil }

// TagsReferrers reports whether the flag or the environment asks for own tags.
func (t *Target) TagsReferrers() (bool, error) {
	text := os.Getenv(tagReferrersVariable)
	if t.ownTags == nil || text == "" || t.cmd.Flags().Changed(tagReferrersFlag) {
		return t.ownTags != nil && *t.ownTags, nil
	}
	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, fault.Usage.Errorf("%s is %q, and must be true, false, 1 or 0", tagReferrersVariable, text)
	}
	return on, nil
}
