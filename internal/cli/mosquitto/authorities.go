package mosquitto

import (
	"path/filepath"
	"slices"

	"github.com/priomq/priomq/internal/auth/certs"
)

const noHashedNames = `Mosquitto reads only the links that "openssl rehash" makes, and this folder has none`

// authorityFolder returns a listener's capath, and the files that Mosquitto reads there. It leaves
// out a folder with no such file, in which priomq would trust every authority that it finds.
func (im *importer) authorityFolder(s *section) (_ *line, files []string) {
	l := s.find("capath")
	if l == nil {
		return nil, nil
	}
	folder := im.locate(l.value)
	names, err := im.machine.List(folder)
	if err != nil {
		return l, nil
	}
	for _, name := range names {
		if certs.IsHashedName(name) {
			files = append(files, filepath.Join(folder, name))
		}
	}
	if files == nil {
		l.omit(noHashedNames)
		return nil, nil
	}
	return l, files
}

// convertAuthorities names those whose certificates let a client in.
func (im *importer) convertAuthorities(s *section, m mapping, required *line) {
	file := s.find("cafile")
	folder, paths := im.authorityFolder(s)
	if folder != nil && paths == nil {
		folder.remark(`the folder cannot be read from here; unless "openssl rehash" has been run on it, priomq trusts authorities there that Mosquitto does not`)
	}
	switch given := s.find("capath"); {
	case file != nil:
		paths = slices.Insert(paths, 0, im.locate(file.value))
	case given == nil:
		im.fail(required, "no authority is named for the clients' certificates; add cafile or capath")
	case folder == nil:
		im.fail(given, "%s, so it lets nobody in; run that on the folder, or name the authority with cafile", noHashedNames)
	}
	im.setFile(m, "client_ca", file)
	im.setFile(m, "client_ca_dir", folder)

	var texts []string
	for _, path := range paths {
		text, _ := im.machine.Read(path) // priomq check reports a file that cannot be read
		texts = append(texts, text)
	}
	// Such as a public authority's, which stands there only to complete the server's own chain.
	if c := certs.WithoutRoot(texts); c != nil {
		im.fail(required, "the authorities include %.80q but not its root, so priomq would admit its clients, and Mosquitto does not; "+
			"move that certificate to the end of the certfile, or add its root if its clients are welcome", c.Subject)
	}
}
