package attachment

import "testing"

func TestAPrefixMayStandBeforeACosignTag(t *testing.T) {
	link, ok := ByTagLink("team-"+named+".sig", other)
	if !ok || link.Subject != image.Digest || link.Type(nil) != CosignType(".sig") || !link.Convention.Standalone {
		t.Fatalf("%+v", link)
	}
	for _, tag := range []string{"team-" + named, "team-" + named + ".tar", "example.com/app:" + named + ".sig"} {
		if IsDigestTag(tag) {
			t.Errorf("%s is taken for a convention's", tag)
		}
	}
}
