package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"

	"github.com/priomq/priomq/internal/store"
)

const (
	backupPath = "/api/v1/backup"
	backupType = "application/octet-stream"
	// backupStall is how long a backup may make no progress.
	backupStall = 2 * time.Minute
)

// serveBackup takes a token even on loopback, where any local user may read the counts.
func (s *Server) serveBackup(w http.ResponseWriter, r *http.Request) {
	switch {
	case s.settings.Load().Token == "":
		s.refuse(w, r, http.StatusForbidden, `a backup holds every message, so it takes a token; set admin.token_file, or run "priomq store backup" as the broker's user`)
	case s.sources.Store == nil:
		fail(w, http.StatusNotFound, "storage.path is none, so there is nothing to back up")
	default:
		sendBackup(w, r, s.sources.Store, s.log)
	}
}

func sendBackup(w http.ResponseWriter, r *http.Request, disk *store.Store, log zerolog.Logger) {
	backup, err := disk.Backup()
	if err != nil {
		status := http.StatusServiceUnavailable
		if errors.Is(err, store.ErrNoStore) {
			status = http.StatusNotFound
		}
		fail(w, status, "%v", err)
		return
	}
	defer backup.Close()
	w.Header().Set("Content-Type", backupType)
	w.Header().Set("Content-Length", strconv.FormatInt(backup.Size(), 10)) // so that a copy that breaks off is seen to
	if r.Method == http.MethodHead {
		return
	}
	if _, err := backup.WriteTo(patientWriter{w}); err != nil {
		log.Warn().Err(err).Str("operator", r.RemoteAddr).Msg("a backup broke off")
		return
	}
	log.Info().Str("operator", r.RemoteAddr).Int64("bytes", backup.Size()).Msg("an operator took a backup")
}

// patientWriter limits the time for each write, and not for the whole answer.
type patientWriter struct{ http.ResponseWriter }

func (w patientWriter) Write(b []byte) (int, error) {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(backupStall))
	return w.ResponseWriter.Write(b)
}

// ServeBackups gives backups to the processes of this machine that may read the store's
// file, from when there is one until ctx ends.
func ServeBackups(ctx context.Context, disk *store.Store, file string, log zerolog.Logger) {
	select {
	case <-disk.Created():
	case <-ctx.Done():
		return
	}
	listener, err := listenLocally(file)
	if err != nil {
		if !errors.Is(err, errors.ErrUnsupported) {
			log.Warn().Err(err).Msg("cannot open the local socket for backups, so they need admin.token_file")
		}
		return
	}
	routes := http.NewServeMux()
	routes.Handle(backupPath, only(http.MethodGet, func(w http.ResponseWriter, r *http.Request) { sendBackup(w, r, disk, log) }))
	server := &http.Server{Handler: routes, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	_ = server.Serve(netutil.LimitListener(listener, maxConnections))
}

// DialBackups returns a client of the broker that uses a store's file. It is good for one call of Backup.
func DialBackups(ctx context.Context, file string) (Client, error) {
	conn, err := dialLocally(ctx, file)
	return Client{URL: "http://priomq", conn: conn}, err
}

// Backup writes a copy of the broker's store to w.
func (c Client) Backup(ctx context.Context, w io.Writer) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(backupStall, func() { cancel(fmt.Errorf("nothing has moved for %v", backupStall)) })
	defer stalled.Stop()
	response, err := c.request(ctx, http.MethodGet, backupPath, 0)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.Header.Get("Content-Type") != backupType {
		return c.stranger("with something else")
	}
	for {
		switch _, err := io.CopyN(w, response.Body, 64<<10); {
		case err == io.EOF: //nolint:errorlint // CopyN returns it bare.
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return errors.New("the copy broke off; the broker's log says why")
		case err != nil:
			return err
		}
		stalled.Reset(backupStall)
	}
}
