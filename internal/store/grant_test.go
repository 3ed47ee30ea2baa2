package store

import "testing"

func TestGrantIsKeptAndRaisesTheFormat(t *testing.T) {
	t.Parallel()
	options, want := testOptions(copyOf(t, fixtureFolder(1))), fixturePicture()
	s, _ := open(t, options)
	for _, h := range []Header{
		{ID: "granted", Grant: "topics", Expiry: 60},
		{ID: "mortal", Grant: "level", Will: retained("will", 2), WillDelay: 1<<32 - 1},
	} {
		s.NewSession().Save(h)
		want.Sessions[h.ID] = &sessionPicture{Header: h}
	}
	must(t, s.Close())
	if got := records(t, options.Folder)[formatKey]; got != "2" {
		t.Errorf("a store with a grant has format %s, which the last release would misread", got)
	}
	s, contents := open(t, options)
	defer s.Close()
	for id, got := range depict(t, contents).Sessions {
		if h := want.Sessions[id].Header; got.Grant != h.Grant || got.WillDelay != h.WillDelay || (got.Will == nil) != (h.Will == nil) {
			t.Errorf("got %+v, want %+v", got.Header, h)
		}
		delete(want.Sessions, id)
	}
	if len(want.Sessions) > 0 {
		t.Errorf("missing: %v", want.Sessions)
	}
}
