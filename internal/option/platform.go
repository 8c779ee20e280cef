package option

import (
	"errors"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/affix-oci/affix/internal/oci"
)

// Platform is a flag for one platform or, bound with BindSeveral, a list.
type Platform struct {
	List []ocispec.Platform
}

// Bind adds --platform.
func (p *Platform) Bind(cmd *cobra.Command) {
	defer Choosing.Collect(cmd)()
	p.bind(cmd, "platform", "use the manifest for this platform")
}

// BindSeveral adds a --platform that can be repeated or hold commas.
func (p *Platform) BindSeveral(cmd *cobra.Command) {
	defer Choosing.Collect(cmd)()
	several := &list{kind: p.Type(), add: p.add, reset: func() { p.List = nil }}
	bindPlatform(cmd, several, "platform", "take only these platforms (repeat, or separate with commas)")
}

func (p *Platform) bind(cmd *cobra.Command, name, usage string) { bindPlatform(cmd, p, name, usage) }

func bindPlatform(cmd *cobra.Command, value pflag.Value, name, usage string) {
	cmd.Flags().Var(value, name, usage+": os[/arch][/variant][:os_version]")
	Suggest(cmd, name, "linux/amd64", "linux/arm64", "linux/arm/v7", "linux/ppc64le", "linux/riscv64", "linux/s390x", "darwin/arm64", "windows/amd64")
}

// One returns the platform if there is exactly one.
func (p *Platform) One() *ocispec.Platform {
	if len(p.List) != 1 {
		return nil
	}
	return &p.List[0]
}

func (p *Platform) String() string { return oci.FormatPlatform(p.One()) }

// Type implements pflag.Value.
func (p *Platform) Type() string { return "platform" }

// Set implements pflag.Value. An empty value, as from an unset variable, means none.
func (p *Platform) Set(text string) error {
	p.List = nil
	if err := p.add(text); err != nil || len(p.List) <= 1 {
		return err
	}
	return errors.New("this command takes one platform")
}

// add reads platforms that are separated by commas or white space.
func (p *Platform) add(texts string) error {
	for _, text := range strings.Fields(strings.ReplaceAll(texts, ",", " ")) {
		platform, err := oci.ParsePlatform(text)
		if err != nil {
			return err
		}
		p.List = append(p.List, platform)
	}
	return nil
}
