package mosquitto

import "strings"

type scope int

const (
	global scope = iota + 1
	listener
	// login is global, or a listener's with per_listener_settings.
	login
	bridge
	plugin
)

type kind int

const (
	text kind = iota
	onOff
	number
)

type option struct {
	scope   scope
	kind    kind
	choices string
	// why is the reason to leave the option out. With guards, it says what to use.
	why string
	// guards marks what keeps someone out and has no equivalent. It fails the import, unless it is off.
	guards bool
}

const (
	needsTLS       = "the listener has no certfile and keyfile, so it does not use TLS"
	needsClientTLS = "the listener asks for no client certificate"
	needsBridgeTLS = "the bridge has no bridge_cafile or bridge_capath, so it does not use TLS"
	useCertificate = "use client certificates (require_certificate), or a password_file over TLS"
	useKeyFile     = "priomq reads the key from a PEM file, with no engine"
	useACL         = "give each client a login and its topics in an acl_file, then remove the line"
	savedAtOnce    = "priomq saves each change as it happens"
	countsBytes    = "queues are limited in bytes, by each level's queue and by storage.max_session"
	ownClientIDs   = "an assigned client id is 23 letters and digits"
	ownTimestamps  = "each record has its time, in a fixed format"
	noLocalLogin   = "a bridge needs no local login, and its routes alone decide what crosses"
	alwaysUp       = "a bridge is always connected"
	ownSuites      = "a bridge offers TLS 1.2 and 1.3, with ECDHE suites"
	ownKeepAlive   = "keep_alive finds a dead link"
	noBuffer       = "priomq sizes its own buffers"
	obsolete       = "Mosquitto 2 does not use it either"
)

// options has those of Mosquitto 2.0 and 2.1, and the ones of 1.x that old files still hold.
var options = map[string]option{
	"include_dir":           {scope: global},
	"per_listener_settings": {scope: global, kind: onOff},
	"pid_file":              {scope: global, why: "priomq stays in the foreground, for a service manager to run"},
	"user":                  {scope: global, why: "priomq does not change its user; start it as that one"},
	"enable_control_api":    {scope: global, why: "there are no $CONTROL topics; see the admin API"},

	// Listeners.
	"listener":                      {scope: global},
	"port":                          {scope: global, kind: number},
	"bind_address":                  {scope: global},
	"bind_interface":                {scope: listener},
	"socket_domain":                 {scope: listener, choices: "ipv4 ipv6"},
	"protocol":                      {scope: listener, choices: "mqtt websockets http_api"},
	"max_connections":               {scope: listener, kind: number, why: "limits.connections caps all listeners together, and another has no cap"},
	"enable_proxy_protocol":         {scope: listener, choices: "1 2"},
	"websockets_origin":             {scope: listener, why: "the listener is not for WebSocket"},
	"proxy_protocol_v2_require_tls": {scope: listener, kind: onOff, guards: true, why: "let the proxy pass on only its TLS connections, then remove the line"},
	"mount_point":                   {scope: listener, guards: true, why: "have the clients use whole topics, confine them with this listener's acl_file, then remove the line"},
	"accept_protocol_versions":      {scope: listener},
	"use_username_as_clientid":      {scope: listener, kind: onOff, guards: true, why: "write %u for %c in the acl_file, give each client an id of its own, then remove the line"},
	"http_dir":                      {scope: listener, why: "priomq serves no files; use a web server"},
	"max_qos":                       {scope: listener, why: "every listener takes QoS 0 to 2"},
	"maximum_qos":                   {scope: listener, why: "every listener takes QoS 0 to 2"},
	"max_topic_alias":               {scope: listener, why: "a client may use 128 topic aliases"},
	"max_topic_alias_broker":        {scope: listener, why: "priomq has no such limit to set"},
	"listener_auto_id_prefix":       {scope: listener, why: ownClientIDs},
	"set_tcp_nodelay":               {scope: global, why: "TCP_NODELAY is always on"},
	"websockets_headers_size":       {scope: global, why: noBuffer},
	"packet_buffer_size":            {scope: global, why: noBuffer},

	// TLS.
	"certfile":                        {scope: listener},
	"keyfile":                         {scope: listener},
	"cafile":                          {scope: listener, why: needsTLS},
	"capath":                          {scope: listener, why: needsTLS},
	"tls_version":                     {scope: listener, choices: "tlsv1 tlsv1.1 tlsv1.2 tlsv1.3", why: needsTLS},
	"ciphers":                         {scope: listener, why: needsTLS},
	"require_certificate":             {scope: listener, kind: onOff},
	"crlfile":                         {scope: listener, why: needsClientTLS},
	"use_identity_as_username":        {scope: listener, kind: onOff, why: needsClientTLS},
	"use_subject_as_username":         {scope: listener, kind: onOff, why: needsClientTLS},
	"ciphers_tls1.3":                  {scope: listener, why: "the three common suites of TLS 1.3 are always on"},
	"dhparamfile":                     {scope: listener, why: "priomq has no DHE suites"},
	"disable_client_cert_date_checks": {scope: listener, why: "a client's certificate must be within its dates"},
	"tls_keyform":                     {scope: listener, why: useKeyFile},
	"tls_engine":                      {scope: listener, why: useKeyFile},
	"tls_engine_kpass_sha1":           {scope: listener, why: useKeyFile},
	"psk_hint":                        {scope: listener, guards: true, why: "in place of pre-shared keys, " + useCertificate},
	"psk_file":                        {scope: login, guards: true, why: "in place of pre-shared keys, " + useCertificate},

	// Logins and access rules.
	"allow_anonymous":                {scope: login, kind: onOff, why: "each listener has its own listener_allow_anonymous"},
	"listener_allow_anonymous":       {scope: listener, kind: onOff},
	"password_file":                  {scope: login},
	"acl_file":                       {scope: login},
	"allow_zero_length_clientid":     {scope: login, kind: onOff, why: "a client with an empty id is always assigned one"},
	"auto_id_prefix":                 {scope: login, why: ownClientIDs},
	"clientid_prefixes":              {scope: global, guards: true, why: useACL},
	"check_retain_source":            {scope: global, why: "a retained message stays when its publisher loses the right to write there"},
	"plugin":                         {scope: login},
	"auth_plugin":                    {scope: login},
	"global_plugin":                  {scope: global},
	"plugin_load":                    {scope: global},
	"plugin_use":                     {scope: listener},
	"auth_plugin_deny_special_chars": {scope: plugin, why: "no pattern applies to a name that holds + or #"},

	// Limits and delivery.
	"max_packet_size":              {scope: global, kind: number},
	"message_size_limit":           {scope: global, kind: number},
	"max_inflight_messages":        {scope: global, kind: number},
	"max_keepalive":                {scope: global, kind: number},
	"global_max_connections":       {scope: global, kind: number},
	"global_max_clients":           {scope: global, kind: number},
	"persistent_client_expiration": {scope: global},
	"max_inflight_bytes":           {scope: global, why: "priomq fits what is in flight to each client's link"},
	"max_queued_messages":          {scope: global, why: countsBytes},
	"max_queued_bytes":             {scope: global, why: countsBytes},
	"memory_limit":                 {scope: global, why: "there is no single limit; see limits.queue_memory and limits.retained"},
	"queue_qos0_messages":          {scope: global, why: "QoS 0 messages never wait for an offline client"},
	"upgrade_outgoing_qos":         {scope: global, why: "a message keeps the lower of its own QoS and the subscription's"},
	"allow_duplicate_messages":     {scope: global, why: "overlapping subscriptions always get one copy"},
	"retain_available":             {scope: global, why: "retained messages are always available"},
	"retain_expiry_interval":       {scope: global, why: "expired retained messages are removed without it"},
	"sys_interval":                 {scope: global, why: "$SYS topics are always published, within two seconds of a change"},

	// Persistence.
	"persistence":          {scope: global, kind: onOff},
	"retained_persistence": {scope: global, kind: onOff},
	"persistence_location": {scope: global, why: "persistence is off"},
	"persistence_file":     {scope: global, why: "persistence is off"},
	"autosave_interval":    {scope: global, why: savedAtOnce},
	"autosave_on_changes":  {scope: global, why: savedAtOnce},

	// The log.
	"log_dest":             {scope: global, why: "the log goes to one file, or else to standard error"},
	"log_type":             {scope: global, why: "log.level chooses records by severity alone"},
	"connection_messages":  {scope: global, kind: onOff},
	"log_facility":         {scope: global, why: "priomq does not write to syslog"},
	"log_timestamp":        {scope: global, why: ownTimestamps},
	"log_timestamp_format": {scope: global, why: ownTimestamps},
	"websockets_log_level": {scope: global, why: "log.level covers WebSocket too"},

	// Bridges.
	"connection":                     {scope: global},
	"address":                        {scope: bridge},
	"addresses":                      {scope: bridge},
	"topic":                          {scope: bridge},
	"remote_clientid":                {scope: bridge},
	"clientid":                       {scope: bridge},
	"remote_username":                {scope: bridge},
	"username":                       {scope: bridge},
	"remote_password":                {scope: bridge, why: "the bridge has no user name"},
	"password":                       {scope: bridge, why: "the bridge has no user name"},
	"cleansession":                   {scope: bridge, kind: onOff},
	"keepalive_interval":             {scope: bridge, kind: number},
	"bridge_protocol_version":        {scope: bridge, choices: "mqttv31 mqttv311 mqttv50"},
	"bridge_outgoing_retain":         {scope: bridge, kind: onOff},
	"notifications":                  {scope: bridge, kind: onOff},
	"notifications_local_only":       {scope: bridge, kind: onOff},
	"notification_topic":             {scope: bridge, why: "no state goes to the far broker"},
	"bridge_max_topic_alias":         {scope: bridge, kind: number, why: "a bridge uses as many topic aliases as the far broker offers, up to 1,024"},
	"bridge_cafile":                  {scope: bridge},
	"bridge_capath":                  {scope: bridge, why: "a bridge trusts one file, which is bridge_cafile; append the folder's authorities to it"},
	"bridge_tls_use_os_certs":        {scope: bridge, kind: onOff, why: "bridge_cafile takes the place of the system's roots"},
	"bridge_certfile":                {scope: bridge, why: needsBridgeTLS},
	"bridge_keyfile":                 {scope: bridge, why: needsBridgeTLS},
	"bridge_alpn":                    {scope: bridge, why: needsBridgeTLS},
	"bridge_insecure":                {scope: bridge, why: "the far broker's name is always verified; if its certificate has another, set tls.server_name"},
	"bridge_psk":                     {scope: bridge, guards: true, why: "use bridge_cafile, with a password or a client certificate"},
	"bridge_identity":                {scope: bridge, guards: true, why: "use bridge_cafile, with a password or a client certificate"},
	"bridge_require_ocsp":            {scope: bridge, kind: onOff, guards: true, why: "trust only the far broker's own authority in bridge_cafile, then remove the line"},
	"bridge_tls_version":             {scope: bridge, why: ownSuites},
	"bridge_ciphers":                 {scope: bridge, why: ownSuites},
	"bridge_ciphers_tls1.3":          {scope: bridge, why: ownSuites},
	"try_private":                    {scope: bridge, why: "the bridge bit is tried first, and dropped if the far broker refuses it"},
	"round_robin":                    {scope: bridge, why: "a bridge has one address"},
	"restart_timeout":                {scope: bridge, why: "a bridge reconnects after a pause that doubles from 0.25 s to 10 s"},
	"start_type":                     {scope: bridge, why: alwaysUp},
	"idle_timeout":                   {scope: bridge, why: alwaysUp},
	"threshold":                      {scope: bridge, why: alwaysUp},
	"local_clientid":                 {scope: bridge, why: noLocalLogin},
	"local_username":                 {scope: bridge, why: noLocalLogin},
	"local_password":                 {scope: bridge, why: noLocalLogin},
	"local_cleansession":             {scope: bridge, why: "the outbound backlog is always kept"},
	"bridge_attempt_unsubscribe":     {scope: bridge, why: "a bridge does not unsubscribe, and drops what no route matches"},
	"bridge_bind_address":            {scope: bridge, why: "the system's routes choose the local address"},
	"bridge_max_packet_size":         {scope: bridge, why: "a bridge keeps to the limit that an MQTT 5 broker announces"},
	"bridge_receive_maximum":         {scope: bridge, why: "a bridge chooses its own Receive Maximum"},
	"bridge_session_expiry_interval": {scope: bridge, why: "a bridge asks for 30 days, unless it has clean_session"},
	"bridge_reload_type":             {scope: bridge, why: "SIGHUP reconnects a changed bridge at once"},
	"bridge_tcp_keepalive":           {scope: bridge, why: ownKeepAlive},
	"bridge_tcp_user_timeout":        {scope: bridge, why: ownKeepAlive},

	// From Mosquitto 1.x.
	"retry_interval":       {scope: global, why: obsolete},
	"store_clean_interval": {scope: global, why: obsolete},
	"max_log_entries":      {scope: global, why: obsolete},
	"trace_level":          {scope: global, why: obsolete},
	"trace_output":         {scope: global, why: obsolete},
	"ffdc_output":          {scope: global, why: obsolete},
}

func lookUp(name string) (o option, known bool) {
	if strings.HasPrefix(name, "plugin_opt_") || strings.HasPrefix(name, "auth_opt_") {
		return option{scope: plugin, why: "priomq runs no plugin"}, true
	}
	o, known = options[name]
	return o, known
}
