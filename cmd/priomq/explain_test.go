package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestExplain(t *testing.T) {
	t.Chdir(filepath.Dir(writeConfig(t, `listeners:
  - mqtt://127.0.0.1:1883
  - {url: "mqtt://127.0.0.1:1884", auth: {anonymous: true, password_file: none, acl_file: none}}
priority:
  rules:
    - {topic: plant/+/alarm, level: high}
    - {user: pump, when: payload.smoke, level: medium, state: true}
auth: {password_file: passwords, acl_file: acl, users: {guest: {max_level: low}}}`)))
	const hash = ":$2a$04$abcdefghijklmnopqrstuuabcdefghijklmnopqrstuvwxyz01232\n"
	for name, text := range map[string]string{"passwords": "pump" + hash + "guest" + hash, "acl": "pattern write plant/%c/#\nuser guest\ntopic read #"} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const alarmRule = "rule c.yaml:6: priority.rules[0]: {topic: plant/+/alarm, level: high}\n"
	const smokeRule = "rule c.yaml:7: priority.rules[1]: {user: pump, level: medium, when: payload.smoke, state: true}"
	const open = "publish: allowed, as there is no ACL file\nsubscribe: allowed, as there is no ACL file\n"
	for line, want := range map[string]string{
		"-t plant/1/alarm -u pump -i 1 --listener 1883": "level: high\nfrom: " + alarmRule +
			"skipped: " + smokeRule + ", as its condition fails (cannot fetch smoke from string)\nhandling: state\npublish: allowed by acl\nsubscribe: denied by acl\n",
		`-t a -u pump -m {"smoke":false} --listener 0`: "level: low\nfrom: the default (priority.default), as no label or rule gives a level\n" +
			"skipped: " + smokeRule + ", as its condition is false\nhandling: state\npublish: denied by acl\nsubscribe: denied by acl\n",
		`-t a --user pump --label soon --payload {"smoke":true} --listener 0`: "level: medium\nfrom: " + smokeRule + "\n" +
			"ignored: the label \"soon\", which names no level\nhandling: state\npublish: denied by acl\nsubscribe: denied by acl\n",
		"-t plant/1/alarm -u guest --priority mid --listener mqtt://127.0.0.1:1883": "level: low\nfrom: the label priority=mid\n" +
			"capped: from medium, by auth.users.guest.max_level\nmatches: " + alarmRule + "publish: denied by acl\nsubscribe: allowed by acl\n",
		"-t plant/1/alarm -u nobody": "listener: mqtt://127.0.0.1:1883\nlevel: high\nfrom: " + alarmRule + "publish: denied: passwords has no user \"nobody\"\n\n" +
			"listener: mqtt://127.0.0.1:1884\nlevel: high\nfrom: " + alarmRule + open + "note: the listener checks no logins, so the client counts as anonymous\n",
		"-t plant/1/alarm --listener 1883": "level: high\nfrom: " + alarmRule + "publish: denied: the listener admits no anonymous client; name a user with --user\n",
		"-t a/#":                           "priomq: \"a/#\" is not a topic that a message can have; give one without + and #, such as plant/1/alarm\n",
		"-t a --listener 9":                "priomq: there is no listener \"9\"; give the URL or the port of one of mqtt://127.0.0.1:1883, mqtt://127.0.0.1:1884\n",
	} {
		var out strings.Builder
		run(t.Context(), strings.Fields("explain -c c.yaml "+line), &out, &out)
		got := out.String()
		for strings.Contains(got, "  ") {
			got = strings.ReplaceAll(got, "  ", " ")
		}
		if got != want {
			t.Errorf("%s gives\n%s\nwant\n%s", line, got, want)
		}
	}
}

func TestCheckWarnsOfRulesAndSucceeds(t *testing.T) {
	config := writeConfig(t, `storage: {path: none}
priority:
  rules:
    - {topic: plant/*/alarm, level: high}
    - {topic: yard/#, level: low}
    - {topic: yard/alarm, level: high}`)
	var stdout, stderr strings.Builder
	code := run(t.Context(), []string{"check", "-c", config}, &stdout, &stderr)
	warnings := strings.Split(stderr.String(), "\n")
	if code != 0 || len(warnings) != 3 || !strings.Contains(warnings[0], `c.yaml:4: priority.rules[0].topic: "plant/*/alarm" never matches`) ||
		!strings.Contains(warnings[1], `c.yaml:6: priority.rules[2].level: it never applies: the rule for "yard/alarm" is hidden by rules[1]`) {
		t.Errorf("exit code %d, and:\n%s", code, &stderr)
	}
}
