package option

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/files"
	"github.com/affix-oci/affix/internal/removal"
)

const maxKeepListSize = 64 << 20

// KeepList is the flag that names the files with the images in use.
type KeepList struct{ paths []string }

// Bind adds the flag.
func (k *KeepList) Bind(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&k.paths, "keep-list", nil, "`file` of the references, tags or digests that are in use and must stay, or of kubectl's JSON or YAML, or - for standard input; repeat it for several")
}

// Read reads the files. A prompt or a password may need standard input too.
func (k *KeepList) Read(cmd *cobra.Command, remote *Remote, confirm Confirm) (list removal.KeepList, _ error) {
	if slices.Contains(k.paths, "-") {
		if confirm.Asks() {
			return list, fault.Usage.Errorf("the keep list takes standard input, so there can be no prompt; add --force or --dry-run")
		}
		if err := remote.LeaveStdin("the keep list"); err != nil {
			return list, err
		}
	}
	for _, path := range k.paths {
		data, err := files.ReadSmall(path, cmd.InOrStdin(), maxKeepListSize)
		if err == nil {
			err = list.Add(cmd.Context(), path, data)
		}
		if err != nil {
			return list, fault.Usage.Wrap(fmt.Errorf("the keep list %s: %s", path, err.Error()))
		}
	}
	return list, nil
}
