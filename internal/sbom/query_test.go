package sbom

import (
	"fmt"
	"strings"
	"testing"
)

type versionCase struct {
	ecosystem, version, bounds string
	want                       Verdict
}

func checkVersions(t *testing.T, cases []versionCase) {
	t.Helper()
	for _, c := range cases {
		r, err := ParseRange(c.bounds)
		if got := r.contains(c.version, c.ecosystem); err != nil || got != c.want {
			t.Errorf("%s %q in %q: %d, want %d: %v", c.ecosystem, c.version, c.bounds, got, c.want, err)
		}
	}
}

func TestVersions(t *testing.T) {
	checkVersions(t, []versionCase{
		{"deb", "3.0.5-2", "<3.0.7", Yes}, {"deb", "3.0.11-1~deb12u2", "<3.0.7", No}, {"deb", "3.0.7~rc1-1", "<3.0.7", Yes},
		{"deb", "3.0.7-1", "<3.0.7", No}, {"deb", "3.0.7-1", "<=3.0.7", Yes}, {"deb", "3.0.7+dfsg-1", "3.0.7", Yes}, {"deb", "3.0.7-1", "<3.0.7-2", Yes},
		{"deb", "3.0.11-1~deb12u1", "<3.0.11-1~deb12u2", Yes}, {"deb", "3.0.11-1~deb12u2", "<3.0.11-1~deb12u2", No}, {"deb", "1.1.1n-0+deb11u3", "<1.1.1s", Yes},
		{"deb", "1:1.2.11-2", "<1.2.12", Uncertain}, {"deb", "1:1.2.13-2", "<1.2.12", No}, {"deb", "2:1.0-1", "<1:9", No}, {"deb", "3.0.7-1", ">3.0.7", Uncertain},
		{"rpm", "1.2.3-1.el9", "1.2.3-1", Yes}, {"deb", "1.2.3-1+b1", "<=1.2.3-1", Yes}, {"rpm", "1.2.3-1.el9_2", "<=1.2.3-1.el9", No},
		{"deb", "5.6.1+really5.4.5-1", "<5.5", Yes}, {"deb", "5.6.1+really5.4.5-1", ">=5.6.0", Uncertain},
		{"rpm", "1:3.0.1-43.el9", "<1:3.0.7", Yes}, {"rpm", "1:3.0.1-43.el9", ">=3.0, <3.0.7", Uncertain}, {"rpm", "3.0.7-10.el9", "<3.0.7-9.el9", No},
		{"apk", "3.0.7-r10", "<3.0.7-r2", No}, {"apk", "3.0.7_rc1-r0", "<3.0.7", Yes}, {"apk", "3.0.7-r2", "==3.0.7", Yes}, {"apk", "1.1.1k-r0", "<1.1.1s", Yes},
		{"maven", "2.0-beta9", "<2.0", Yes}, {"maven", "2.17.1", ">= 2.0 < 2.17.1", No}, {"maven", "5.3.0.RELEASE", "5.3", Yes}, {"maven", "2.9", "<2.10", Yes},
		{"maven", "31.1-jre", "<=31.1", Yes}, {"maven", "31.1-jre", "31.1-android", No}, {"maven", "9.4.51.v20230217", "9.4.51", Yes},
		{"pypi", "1.0rc1", "<1.0", Yes}, {"pypi", "1.0.post1", "<=1.0", No}, {"pypi", "2.1.0+cpu", "<=2.1", Yes},
		{"npm", "1.2.0-rc.1", "<1.2", Yes}, {"npm", "1.10.0", "<1.9 || 1.10.0", Yes}, {"npm", "1.10.0", "!=1.10.0", No},
		{"golang", "v1.2.3", "<1.10", Yes}, {"golang", "go1.21.3", "<v1.21.4", Yes}, {"golang", "v2.0.0+incompatible", "2.0.0", Yes},
		{"", "1.1.1k", "<3.0.7", Yes}, {"", "3.1.4.1", "<3.0.7", No}, {"", "3.0.7-1", "<3.0.7", Uncertain}, {"generic", "3.0.7.0", "<3.0.7", No},
		{"npm", "4.17.20", "<=4.17", Uncertain}, {"golang", "go1.21.3", "1.21", Uncertain}, {"npm", "4.170.0", "<=4.17", No}, {"npm", "4.17.20", "<4.17", No},
		{"deb", "1:9.2p1-2", "<=9.2", Uncertain}, {"deb", "1.1.1n-0+deb11u3", "1.1.1", Uncertain}, {"apk", "9.3_p2-r0", "<=9.3", Uncertain}, {"nuget", "13.0.1.25517", "<=13.0.1", Uncertain},
		{"deb", "2.0-1", ">=2.0-beta9, <2.15", Yes}, {"deb", "2.0~beta9-1", ">=2.0-beta9", Yes}, {"deb", "2.0~beta8-1", ">=2.0-beta9", No}, {"deb", "2.0-rc1-2", "2.0-rc1", Yes},
		{"deb", "3.0-1", ">=3.0.0", Yes}, {"rpm", "3.0-1.el9", ">=3.0.0", Yes}, {"apk", "3.0-r0", "3.0.0", Yes}, {"deb", "3.0.0-1", "<=3.0", Yes},
		{"bitnami", "3.0.5-2", ">=3.0.5, <3.0.7", Uncertain}, {"bitnami", "3.0.6-2", ">=3.0.5, <3.0.7", Yes}, {"cran", "1.2-10", ">=1.2", Uncertain}, {"cargo", "1.2.0-rc.1", ">=1.2.0", No},
		{"golang", "v0.0.0-20240101000000-089bfa567519", ">=1.2, <1.5", Uncertain}, {"golang", "v0.0.0-20240101000000-089bfa567519", "<0.17", Yes},
		{"golang", "v0.0.0-20200101000000-089bfa567519", ">=0.0.0-20210101000000-089bfa567519", No}, {"npm", "0.0.0-development", "1.2.0", Uncertain}, {"pypi", "0.0.0", ">1", Uncertain},
		{"golang", "(devel)", "<1", Uncertain}, {"npm", "", "<1", Uncertain}, {"rpm", "latest", "<1", Uncertain}, {"maven", "9f3ab2c", "<1", Uncertain}, {"", "9 beta", "<1", Uncertain},
	})
	for _, text := range []string{"", "<", "^1.2", "~1.2", "1.x", "1.*", "<1 ||", "1.0, 2.0", "1.0 - 2.0", "<1.1.1s, >=3.0, <3.0.7", "=<3", "new", "5.6.0-5.6.1"} {
		if _, err := ParseRange(text); err == nil {
			t.Errorf("%q passes as a range", text)
		}
	}
}

func pkg(name, version, purl string) Package {
	return Package{Name: name, Version: version, PURL: purl}
}

func TestPatterns(t *testing.T) {
	libssl := pkg("libssl3", "3.0.5-2+b1", "pkg:deb/debian/libssl3@3.0.5-2%2Bb1?upstream=openssl%403.0.5-2")
	libs := pkg("openssl-libs", "3.0.1-43.el9", "pkg:rpm/redhat/openssl-libs@3.0.1-43.el9?epoch=1&upstream=openssl-3.0.1-43.el9.src.rpm")
	log4j := pkg("log4j-core", "2.14.1", "pkg:maven/org.apache.logging.log4j/log4j-core@2.14.1")
	guessed := pkg("commons-text", "1.9", "pkg:maven/commons-text/commons-text@1.9")
	jwt := pkg("github.com/golang-jwt/jwt/v4", "v4.0.0", "pkg:golang/github.com/golang-jwt/jwt/v4@v4.0.0")
	for _, c := range []struct {
		pattern string
		Package
		want Match
	}{
		{"LibSSL3", libssl, Match{Yes, ""}}, {"libssl[0-9]*", libssl, Match{Yes, ""}}, {"libssl.*", libssl, Match{Yes, ""}}, {"libssl", libssl, Match{}},
		{"openssl", libssl, Match{Yes, "openssl"}}, {"pkg:deb/openssl@3.0.5", libssl, Match{Yes, "openssl"}}, {"pkg:rpm/openssl@1:3.0.1", libs, Match{Yes, "openssl"}},
		{"pkg:apk/alpine/libssl3", libssl, Match{}}, {"pkg:deb/ubuntu/libssl3", libssl, Match{}}, {"pkg:deb/debian/libssl3@3.0.6", libssl, Match{}},
		{"org.apache.logging.log4j:log4j-core", log4j, Match{Yes, ""}}, {"pkg:maven/org.apache.*/log4j-*", log4j, Match{Yes, ""}},
		{"log4j-core", Package{Name: "org.apache.logging.log4j:log4j-core"}, Match{Yes, ""}}, {"pkg:maven/org.apache/log4j-core", Package{Name: "log4j-core"}, Match{Uncertain, ""}},
		{"github.com/golang-jwt/jwt", jwt, Match{Yes, ""}}, {"github.com/*", jwt, Match{Yes, ""}}, {"pkg:golang/github.com/golang-jwt/jwt/v4", jwt, Match{Yes, ""}},
		{"pkg:maven/org.x/log4j-core", Package{Name: "org.x.log4j-core"}, Match{Uncertain, ""}},
		{"org.apache.commons:commons-text", guessed, Match{Uncertain, ""}}, {"pkg:maven/org.apache.commons/commons-text@1.9", guessed, Match{Uncertain, ""}},
		{"org.apache.commons:commons-text", Package{Name: "commons-text"}, Match{Uncertain, ""}}, {"org.x:*", guessed, Match{}}, {"org.x:libssl3", libssl, Match{}},
		{"github.com/golang-jwt/jwt/v4/request", jwt, Match{Uncertain, ""}}, {"pkg:golang/github.com/golang-jwt/jwt/v4/request", jwt, Match{Uncertain, ""}},
		{"github.com/golang-jwt/jwt/v40", jwt, Match{}}, {"example.com/a/v2", pkg("example.com/a", "v1.0.0", "pkg:golang/example.com/a"), Match{}},
		{"org.x:*", Package{Name: "a", Group: "org.x"}, Match{Yes, ""}},
		{"Foo_Bar", Package{Name: "foo-bar"}, Match{Yes, ""}}, {"@scope/a", Package{Name: "@scope/a"}, Match{Yes, ""}}, {"libstdc++", Package{Name: "libstdc++"}, Match{Yes, ""}},
	} {
		pattern, err := ParsePattern(c.pattern)
		if err != nil {
			t.Fatal(c.pattern, err)
		}
		if got := (Query{Patterns: []Pattern{pattern}}).Match(c.Package); got != c.want {
			t.Errorf("%q on %s: %v, want %v", c.pattern, c.Name, got, c.want)
		}
	}
	for _, text := range []string{"", "a,b", "a|b", "openssl@3.0.5", "openssl:3.0.5", "openssl<3", "^lib", "'a'", "pkg:deb", "[z-a]", "a\nb", "CVE-2021-44228", "GHSA-jfh8-c2jp-5v3q"} {
		if _, err := ParsePattern(text); err == nil {
			t.Errorf("%q passes as a pattern", text)
		}
	}
}

func TestANameWithMoreAroundItIsSimilar(t *testing.T) {
	for text, want := range map[string]bool{"log4j-core-2.14.1.jar": true, "org.x:Log4j-Core:jar": true, "log4j-core zlib": true, "log4j-api": false} {
		pattern, err := ParsePattern(text)
		if got := (Query{Patterns: []Pattern{pattern}}).Resembles(Package{Name: "log4j-core"}); err != nil || got != want {
			t.Errorf("%q: %v, want %v: %v", text, got, want, err)
		}
	}
}

func FuzzRange(f *testing.F) {
	f.Add("1:3.0.5-2", "3.0.7", "deb")
	f.Add("1.0rc1", "1.0", "pypi")
	f.Fuzz(func(t *testing.T, version, limit, ecosystem string) {
		if r, err := ParseRange("<" + limit + "||>=" + limit); err == nil && len(r) == 2 && len(r[0]) == 1 && r.contains(version, ecosystem) == No {
			t.Errorf("%q is neither below %q nor above", version, limit)
		}
	})
}

func TestCompare(t *testing.T) {
	before := []Package{
		pkg("a", "1.0", "pkg:deb/debian/a@1.0?arch=amd64"), pkg("b", "1.9", "pkg:npm/b@1.9"), pkg("b", "2.0", "pkg:npm/b@2.0"),
		pkg("c", "1", "pkg:pypi/c@1"), pkg("d", "v1.0", ""), pkg("g:e", "1", "pkg:maven/g/e@1"),
	}
	after := []Package{
		pkg("a", "0:1.0", "pkg:deb/a@1.0"), pkg("b", "1.10", "pkg:npm/b@1.10"), pkg("b", "2.0", "pkg:npm/b@2.0"), pkg("b", "3.0", "pkg:npm/b@3.0"),
		pkg("c", "1", "pkg:gem/c@1"), pkg("D", "1.0", "pkg:golang/d@1.0"), pkg("e", "1", "pkg:maven/g/e@1"),
	}
	const want = "[{b 3.0 pkg:npm/b@3.0  } {c 1 pkg:gem/c@1  }] [{c 1 pkg:pypi/c@1  }] [{b 1.9 1.10 pkg:npm/b@1.10 }]"
	if got := fmt.Sprint(Compare(before, after)); got != want {
		t.Error(got)
	}
	before = []Package{pkg("e", "1.0", "pkg:rpm/e@1.0?epoch=1"), pkg("f", "1.0", "pkg:rpm/f@1.0?epoch=1")}
	after = []Package{pkg("e", "1.0", "pkg:rpm/e@1.0?epoch=2"), pkg("f", "1:1.0", "pkg:rpm/f@1.0?epoch=1")}
	if got := fmt.Sprint(Compare(before, after)); got != "[] [] [{e 1:1.0 2:1.0 pkg:rpm/e@1.0?epoch=2 }]" {
		t.Error("epochs: ", got)
	}
}

func TestTheSourcePackageIsFoundWhereEachToolPutsIt(t *testing.T) {
	pattern, _ := ParsePattern("openssl")
	const component = `{"bomFormat":"CycloneDX","components":[{"name":"libssl3",%s}]}`
	for _, file := range []string{
		fmt.Sprintf(component, `"properties":[{"value":"openssl","name":"aquasecurity:trivy:SrcName"},{"name":"other","value":"x"}]`),
		fmt.Sprintf(component, `"properties":[{"name":"syft:metadata:sourceRpm","value":"openssl-3.0.1-43.el9.src.rpm"}]`),
		fmt.Sprintf(component, `"purl":"pkg:apk/wolfi/libssl3@3.0.2-r0?origin=openssl"`),
		`<bom xmlns="http://cyclonedx.org/schema/bom/1.6"><components><component><name>libssl3</name>
			<properties><property name="syft:metadata:source">openssl</property></properties></component></components></bom>`,
		`{"spdxVersion":"SPDX-2.3","packages":[{"name":"libssl3","sourceInfo":"built package from: openssl 3.0.2"},{"name":"b","sourceInfo":"openssl is not meant"}]}`,
		"SPDXVersion: SPDX-2.3\nPackageName: libssl3\nPackageSourceInfo: built package from: openssl 3.0.2",
		`{"descriptor":{"name":"syft"},"artifacts":[{"name":"libssl3","metadata":{"files":[{}],"originPackage":"openssl"}}]}`,
	} {
		documents, err := Read(strings.NewReader(file), Query{Patterns: []Pattern{pattern}}.Wants)
		if err != nil || len(documents[0].Packages) != 1 || documents[0].Packages[0].Name != "libssl3" {
			t.Errorf("%s: %v, %v", file, documents, err)
		}
	}
}

func TestEitherOfTwoVersionsMatches(t *testing.T) {
	for _, c := range []struct {
		version, purl, pattern, bounds string
		want                           Verdict
	}{
		{"2.0.0", "pkg:npm/a@1.0.0", "a", "<2", Uncertain}, {"1.0.0", "pkg:npm/a@2.0.0", "a", "<2", Uncertain},
		{"1.0.0", "pkg:npm/a@1.1.0", "a", "<2", Yes}, {"2.0.0", "pkg:npm/a@2.1.0", "a", "<2", No},
		{"2.0.0", "pkg:npm/a@1.0.0", "pkg:npm/a@1.0.0", ">0", Uncertain}, {"2.0-1", "pkg:deb/a@1.0-1?upstream=b", "b", "<2", Uncertain},
		{"1:2.0-1", "pkg:rpm/a@2.0-1", "a", "<1:1.0", No}, {"2.0-1", "pkg:rpm/a@2.0-1?epoch=1", "a", "<1:1.0", No},
		{"1.0.0", "pkg:github/x/a@9f3ab2c", "a", "<2", Yes}, {"2.0.0", "pkg:npm/a@UNKNOWN", "a", "<2", No},
	} {
		pattern, _ := ParsePattern(c.pattern)
		versions, _ := ParseRange(c.bounds)
		if got := (Query{[]Pattern{pattern}, versions}).Match(Package{Name: "a", Version: c.version, PURL: c.purl}); got.Verdict != c.want {
			t.Errorf("%+v: %d", c, got.Verdict)
		}
	}
}

func TestCPANVersionsAreDecimals(t *testing.T) {
	checkVersions(t, []versionCase{
		{"cpan", "1.9", ">1.10", Yes}, {"cpan", "1.10", "<1.9", Yes}, {"cpan", "1.9", "<1.10", No}, {"cpan", "1.50", "1.5", Yes}, {"cpan", "1.05", "<1.5", Yes},
		{"cpan", "1.2301", "<1.24", Yes}, {"cpan", "1.23_01", "<1.2302", Yes}, {"cpan", "1.23_01", "<=1.23", No}, {"cpan", "1.10-TRIAL", "<1.9", Yes}, {"cpan", "1.9-TRIAL", "<1.9", Uncertain},
		{"cpan", "v1.10.0", "<1.9.0", No}, {"cpan", "1.002003", "<1.2.4", Uncertain}, {"cpan", "5.34.0", ">=5.30", Uncertain}, {"cpan", "2.1", "<1.2.4", No},
	})
}

func TestADateDoesNotCompareWithANumber(t *testing.T) {
	checkVersions(t, []versionCase{
		{"maven", "20040616", "<3.2.2", Uncertain}, {"maven", "20030203.000550", "<3.2.2", Uncertain}, {"maven", "3.2.1", ">=20040616", Uncertain}, {"", "20040616-1", "<3", Uncertain},
		{"maven", "20230227", "<20231013", Yes}, {"maven", "20240303", "<20231013", No}, {"deb", "20230311", "<20210119", No}, {"pypi", "2023.7.22", "<3", No},
	})
}

func TestADotNetFileVersionIsNotThatOfThePackage(t *testing.T) {
	checkVersions(t, []versionCase{
		{"nuget", "6.0.2223.42425", "<6.0.23", Uncertain}, {"nuget", "4.700.20.21406", "<4.7.3", Uncertain}, {"dotnet", "4.700.22.11601", ">=3.1, <3.1.30", Uncertain},
		{"", "6.0.2223.42425", "6.0.22", Uncertain}, {"nuget", "13.0.0.0", ">=13.0.1", Uncertain}, {"nuget", "8.0.23.53103", "<8.0.1", Uncertain},
		{"nuget", "8.0.123.58001", "<6.0.23", No}, {"nuget", "6.0.2223.42425", "<7", Yes}, {"nuget", "6.0.2223.42425", "<6.0.2123.36311", No},
		{"nuget", "12.0.3.23909", "<13.0.1", Yes}, {"nuget", "13.0.3.27908", "<13.0.1", No}, {"nuget", "6.0.24", "<6.0.23", No}, {"maven", "6.0.2223.1", "<6.0.23", No},
	})
}

func TestCompareGoesByWhatBothSidesState(t *testing.T) {
	// A component is its name, and then a package URL or a group. All have version 1.
	read := func(components string) []Package {
		var entries []string
		for component := range strings.SplitSeq(components, ", ") {
			name, more, _ := strings.Cut(component, " ")
			field := "group"
			if strings.HasPrefix(more, "pkg:") {
				field = "purl"
			}
			entries = append(entries, fmt.Sprintf(`{"name":%q,"version":"1",%q:%q}`, name, field, more))
		}
		documents, err := Read(strings.NewReader(`{"bomFormat":"CycloneDX","components":[`+strings.Join(entries, ",")+`]}`), nil)
		if err != nil {
			t.Fatal(err)
		}
		return documents[0].Packages
	}
	const same, replaced, rebuilt, oneMore = "+0 -0 ~0", "+1 -1 ~0", "+0 -0 ~1", "+1 -0 ~0"
	for _, c := range [][3]string{
		{"a g", "a h", replaced}, {"a g", "a g, a h", oneMore}, {"a g", "a pkg:maven/h/a", replaced},
		{"a g", "a pkg:maven/g/a", same}, {"a g, a h", "a", same}, {"a vendor", "a pkg:deb/debian/a", same},
		{"a, a pkg:npm/a", "a, a pkg:pypi/a", replaced},
		{"Ab pkg:npm/Ab", "ab pkg:npm/ab", replaced}, {"Ab pkg:npm/Ab", "Ab pkg:npm/ab", same}, {"Ab pkg:pypi/Ab", "ab pkg:pypi/ab", same},
		{"x.io/A pkg:golang/x.io/A", "x.io/a pkg:golang/x.io/a", replaced},
		{"a pkg:npm/a@1", "a pkg:npm/a@2", rebuilt}, {"a pkg:npm/a@v1", "a pkg:npm/a@1", same}, {"a pkg:npm/a", "a pkg:npm/a@2", same},
		{"a pkg:golang/x.io/a#b", "a pkg:golang/x.io/a#c", replaced}, {"a pkg:golang/x.io/a#b", "a pkg:golang/x.io/a", same},
		{"x.io/a pkg:golang/x.io/a", "x.io/a pkg:golang/x.io/a, x.io/a/b pkg:golang/x.io/a#b", oneMore}, {"x.io/a/b pkg:golang/x.io/a#b", "x.io/a/b pkg:golang/x.io/a/b", same},
		{"a pkg:deb/debian/a", "a pkg:deb/ubuntu/a", rebuilt}, {"a pkg:rpm/rhel/a", "a pkg:rpm/redhat/a", same},
		{"a pkg:deb/a?distro=debian-11", "a pkg:deb/a?distro=debian-12", rebuilt}, {"a pkg:deb/a?distro=bullseye", "a pkg:deb/a?distro=bookworm", rebuilt},
		{"a pkg:deb/a?distro=debian-12", "a pkg:deb/a?distro=ubuntu-12", rebuilt}, {"a pkg:deb/a?distro=ubuntu-22.04", "a pkg:deb/a?distro=ubuntu-22.10", rebuilt},
		{"a pkg:deb/a?distro=debian-12", "a pkg:deb/a?distro=debian-12.4", same}, {"a pkg:deb/debian/a?distro=debian-12", "a pkg:deb/debian/a?distro=bookworm", same},
		{"a pkg:apk/alpine/a?distro=3.18.4", "a pkg:apk/alpine/a?distro=alpine-3.19.0", rebuilt}, {"a pkg:apk/alpine/a?distro=3.18.4", "a pkg:apk/alpine/a?distro=alpine-3.18.5", same},
		{"a pkg:deb/a?arch=amd64", "a pkg:deb/a?arch=arm64", rebuilt}, {"a pkg:deb/a?arch=amd64", "a pkg:deb/a?arch=amd64, a pkg:deb/a?arch=i386", oneMore},
		{"a pkg:deb/a?arch=amd64", "a pkg:deb/a?arch=x86_64", same}, {"a pkg:deb/a", "a pkg:deb/a?arch=amd64, a pkg:deb/a?arch=i386", same},
	} {
		added, removed, changed := Compare(read(c[0]), read(c[1]))
		if got := fmt.Sprintf("+%d -%d ~%d", len(added), len(removed), len(changed)); got != c[2] {
			t.Errorf("%s to %s: %s, want %s", c[0], c[1], got, c[2])
		}
	}
}
