package auth

import (
	"context"
	"crypto"
	"io"
	"runtime"
	"time"
)

// Gate keeps the costly work of logins, password hashes and TLS signatures, to
// half of the processors, so that a storm of them leaves the rest for delivery.
type Gate struct {
	places chan struct{}
	rests  bool // there is one processor, so the work gets half of its time
}

// NewGate returns a gate for this machine.
func NewGate() *Gate {
	processors := runtime.GOMAXPROCS(0)
	return &Gate{places: make(chan struct{}, max(processors/2, 1)), rests: processors == 1}
}

// Do runs work in its turn, unless ctx ends first.
func (g *Gate) Do(ctx context.Context, work func()) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case g.places <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	began := time.Now()
	work()
	if took := time.Since(began); g.rests && took > time.Millisecond { // no timer is finer
		time.AfterFunc(took, func() { <-g.places })
	} else {
		runtime.Gosched() // else the next in line inherits this turn on the processor
		<-g.places
	}
	return nil
}

// Signer returns a key that works through the gate, and waits for it no longer than patience.
// It decrypts too if the key does, which RSA key exchange needs.
func (g *Gate) Signer(key crypto.Signer, patience time.Duration) crypto.Signer {
	signer := gatedSigner{key, g, patience}
	if decrypter, ok := key.(crypto.Decrypter); ok {
		return gatedDecrypter{signer, decrypter}
	}
	return signer
}

type gatedSigner struct {
	crypto.Signer
	gate     *Gate
	patience time.Duration
}

func (s gatedSigner) Sign(random io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	return s.inTurn(func() ([]byte, error) { return s.Signer.Sign(random, digest, options) })
}

func (s gatedSigner) inTurn(work func() ([]byte, error)) (result []byte, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), s.patience)
	defer cancel()
	if late := s.gate.Do(ctx, func() { result, err = work() }); late != nil {
		return nil, late
	}
	return result, err
}

type gatedDecrypter struct {
	gatedSigner
	key crypto.Decrypter
}

func (d gatedDecrypter) Decrypt(random io.Reader, sealed []byte, options crypto.DecrypterOpts) ([]byte, error) {
	return d.inTurn(func() ([]byte, error) { return d.key.Decrypt(random, sealed, options) })
}
