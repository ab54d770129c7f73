package sqltext

import "strings"

// expressions looks for calls, and for assignments to MySQL's variables.
func (a *analysis) expressions(ts tokens) {
	for i, t := range ts {
		switch {
		case t.kind == placeholder && ts.at(i+1).is(":") && ts.at(i+2).is("="):
			a.change(Object, t.text, false)
		case t.isName() && ts.at(i+1).is("("):
			a.call(ts, i)
		}
	}
}

// call looks at a name that is followed by a parenthesis.
func (a *analysis) call(ts tokens, at int) {
	start := at
	for ts.at(start - 1).is(".") {
		start -= 2
	}
	// A table, an alias or a type can have a list after it too.
	cast := ts.at(start-1).is(":") && ts.at(start-2).is(":")
	if cast || ts.at(start-1).is("into", "insert", "ignore", "as", "with", "recursive") {
		return
	}
	name := ts[at].text
	builtIn := start == at || ts.at(start).text == "pg_catalog"
	if builtIn && (harmless[name] || a.specialCall(ts, at)) {
		return
	}
	a.Opaque = true
	a.Calls = append(a.Calls, name)
}

// specialCall reports whether the call is of a function whose effect is known.
func (a *analysis) specialCall(ts tokens, at int) bool {
	switch ts[at].text {
	case "pg_advisory_lock", "pg_advisory_lock_shared", "pg_try_advisory_lock", "pg_try_advisory_lock_shared", "get_lock":
		a.change(Lock, "", false)
	case "pg_advisory_unlock", "pg_advisory_unlock_shared":
		a.change(Lock, "", true)
	case "release_lock":
		a.change(Lock, "", true)
		a.releases = append(a.releases, replaceCall(ts, at)...)
	case "pg_advisory_unlock_all", "release_all_locks":
		a.change(Lock, All, true)
	case "lastval", "currval", "last_insert_id", "row_count":
		a.Recalls = true
	case "nextval", "setval":
		a.raise(Writes)
	case "set_config":
		a.setConfig(argumentsOf(ts, at).list())
	case "pg_notify":
		a.raise(Writes)
		a.notifications = append(a.notifications, replaceCall(ts, at)...)
	default:
		return false
	}
	return true
}

// argumentsOf returns what is between the parentheses of a call.
func argumentsOf(ts tokens, at int) tokens {
	rest := ts.from(at + 2)
	return rest[:rest.index(")")]
}

// replaceCall returns the edits that leave only the arguments of a call.
func replaceCall(ts tokens, at int) []edit {
	closing := ts.at(at + 2 + len(argumentsOf(ts, at)))
	if closing.kind == none {
		return nil
	}
	return []edit{
		{ts[at].start, ts[at+1].end, func(before, _ string) string { return before }},
		{closing.start, closing.end, func(_, after string) string { return after }},
	}
}

// harmless holds the words that can come before a parenthesis without running
// anything that writes or changes the session. A function that is missing here
// is only treated with more care.
var harmless = func() map[string]bool {
	const keywords = `against all and any array as between by case cast conflict cube distinct div else escape except exists
		filter first from group grouping having ilike in index intersect interval is join key lateral like limit match
		materialized mod next not offset on or over partition regexp returning rollup row select set sets some
		then to union using value values when where xor zone`
	const types = `binary bit char character decimal datetime float numeric time timestamp timestamptz varchar varying`
	const aggregates = `array_agg avg bit_and bit_or bool_and bool_or count cume_dist dense_rank every first_value
		group_concat json_agg json_arrayagg json_object_agg json_objectagg jsonb_agg jsonb_object_agg lag last_value lead
		max min nth_value ntile percent_rank percentile_cont percentile_disc rank row_number stddev string_agg sum variance`
	const scalars = `abs age array_append array_cat array_length array_position array_remove array_to_json array_to_string
		ascii bin_to_uuid btrim cardinality ceil ceiling char_length chr clock_timestamp coalesce concat concat_ws
		connection_id convert convert_from convert_to convert_tz curdate current_database current_date current_schema
		current_setting current_timestamp current_user database date date_add date_format date_part date_sub date_trunc
		datediff day decode encode exp extract field find_in_set floor format from_unixtime gen_random_uuid
		generate_series greatest hashtext hashtextextended hex hour if ifnull initcap instr is_free_lock is_used_lock
		isnull json_array json_array_elements json_build_array json_build_object json_contains json_extract json_length
		json_object json_set json_unquote json_value jsonb_array_elements jsonb_array_elements_text jsonb_array_length
		jsonb_build_array jsonb_build_object jsonb_each jsonb_each_text jsonb_extract_path jsonb_extract_path_text
		jsonb_path_exists jsonb_path_query jsonb_set jsonb_typeof least left length ln locate log lower lpad ltrim
		make_interval md5 minute month now nullif octet_length pg_advisory_xact_lock pg_advisory_xact_lock_shared
		pg_backend_pid pg_sleep pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared pg_typeof plainto_tsquery
		position pow power quote_ident rand random regexp_match regexp_replace repeat replace reverse right round
		row_to_json rpad rtrim sha1 sha2 sha256 sign sleep split_part sqrt starts_with statement_timestamp str_to_date
		string_to_array strpos substr substring substring_index timestampdiff timezone to_char to_date to_json to_jsonb
		to_regclass to_timestamp to_tsquery to_tsvector trim trunc ts_rank unhex unix_timestamp unnest upper
		utc_timestamp uuid uuid_to_bin version websearch_to_tsquery year`
	set := make(map[string]bool)
	for name := range strings.FieldsSeq(keywords + " " + types + " " + aggregates + " " + scalars) {
		set[name] = true
	}
	return set
}()
