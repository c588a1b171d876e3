//! Properties of the parsers that read outside input. The fuzz targets check the same properties.

pub mod properties;

use keygate_snapshot::{Period, Root, Snapshot, Template};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const ROOT: &str = r#"{"format":1,"revision":1,"shards":[],"entries":[
{"api":{"name":"a/a","path":"a","serviceUrl":"http://a","timeout":"1s","subscriptionRequired":true,"openProduct":"a/p","operations":[{"name":"o","method":"GET","urlTemplate":"/{x}"}]}},
{"product":{"name":"a/p","apis":["a/a"]}}]}"#;

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_normal_path_stays_normal_and_cannot_escape(raw in r"/(/|\.|\.\.|%2e|%2E|%2F|%5c|%25|%|2e|\\|;|a|%41|é| ){0,12}") {
        properties::path(&raw);
    }

    #[test]
    fn editing_a_query_leaves_the_rest_alone(query in "(&|=|a|b|%61|%|\\+|é){0,12}", name in "[ab &=é+%]{1,3}") {
        properties::query(&query, &name);
    }

    #[test]
    fn a_template_ignores_case_and_a_final_slash(template in r"(/|a|B|\{x\}|\{|\}|\*|%41|é){0,7}", path in "(/|a|A|b|%41|%|;|é){0,7}") {
        properties::template(&template, &path);
    }

    #[test]
    fn no_parameter_leads_a_rewritten_path_elsewhere(
        id in r"(\.|%2e|%2F|%5c|%25|2e|;|%3B|%3F|%26|%23|a|é|%00|%0a){1,5}",
        q in r"(\.|/|\\|%2e|%2F|%25|2e|;|\?|%26|&q=|=|%23|\+|a|%ff|%00|%0d){0,5}",
    ) {
        properties::rewrite(&id, &q);
    }

    #[test]
    fn a_duration_reads_back_as_itself(text in "([-+. ]?[0-9]{0,11}(\\.[0-9]{1,3})?[smhdxé]{0,2}){1,3}") {
        properties::period(&text);
    }

    #[test]
    fn a_damaged_snapshot_is_refused_or_usable(at in 0..ROOT.len(), cut in 0..12usize, patch in r#"[\[\]{}":,/a1é]{0,3}"#) {
        properties::snapshot(&format!("{}{patch}{}", &ROOT[..at], ROOT.get(at + cut..).unwrap_or_default()));
    }
}

#[test]
fn durations_run_from_a_second_up() {
    let seconds =
        |text: &str| text.parse::<Period>().ok().map(|period| period.duration().as_secs());
    assert_eq!(["1s", "15m", "12h", "30d"].map(seconds), [1, 900, 43_200, 2_592_000].map(Some));
    assert_eq!(
        ["0s", "", "s", "1", "500ms", "1h30", "1h 30m", "1.h", "-1s", "+1s", "01s", "9999999999d"]
            .map(seconds),
        [None; 12]
    );
}

#[test]
fn a_duration_is_read_as_go_writes_it_and_stored_with_one_unit() {
    for (written, stored) in [
        ("60s", "60s"),
        ("999999999d", "999999999d"),
        ("1h30m", "90m"),
        ("1h05m", "65m"),
        ("720h0m0s", "30d"),
        ("1.5h", "90m"),
        ("0.1h", "6m"),
        ("1d12h", "36h"),
        ("2000ms", "2s"),
        ("1m30.5s", "90500ms"),
    ] {
        assert_eq!(written.parse::<Period>().unwrap().to_string(), stored);
    }
}

#[test]
fn an_ordinary_parameter_is_rewritten_and_a_dot_segment_is_not() {
    assert!(
        properties::rewrite("a%2Fb", "c+d%26e")
            && !properties::rewrite("a", "..")
            && !properties::rewrite("a", ".")
    );
}

#[test]
fn templates_match_by_segment_and_sort_most_specific_first() {
    let template = |text: &str| text.parse::<Template>().unwrap();
    for (text, fits, misses) in [
        ("/", "", "/a"),
        ("/a/{id}", "/A/1/", "/a"),
        ("/v{n}.json", "/V1.JSON", "/v.json"),
        ("/{x},{y}", "/1%2C2", "/1,"),
        ("/{z}-{x}-{y}.png", "/1--2-3.PNG", "/1--2.png"),
        ("/a(k={k},v={v})", "/a(k=1,v=,v=)", "/a(k=,v=1)"),
        ("/a/*", "/a", "/b/c"),
        ("/a/{*rest}", "/a/b/c", "/ab"),
    ] {
        assert!(template(text).matches(fits) && !template(text).matches(misses), "{text}");
    }
    assert!(
        ["/a/{x}", "/{x}.tar.gz/b", "/{x}-{y}.gz/b", "/{x}.gz/b", "/{x}/b", "/{x}/{y}", "/*"]
            .map(template)
            .is_sorted()
    );
    for text in ["/{", "/{}", "/{a}{b}", "/*/a", "/a*", "/..", "/a?b={", "/a?b=1&B=2", "/a?=b"] {
        assert!(text.parse::<Template>().is_err(), "{text}");
    }
}

#[test]
fn a_field_that_is_not_known_closes_its_entry_even_inside_a_policy() {
    let is_closed = |item: &str| {
        let policies = format!(r#""apis":["a/a"],"policies":{{"inbound":[{item}]}}"#);
        let root = Root::parse(&ROOT.replace(r#""apis":["a/a"]"#, &policies)).unwrap();
        let snapshot = Snapshot::new(1, vec![root.inline.into()], None);
        snapshot.catalog().products()[0].definition.broken
    };
    assert!(!is_closed(r#"{"quota":{"calls":1},"when":"true"}"#));
    for item in [
        r#"{"when":"true","quota":{"calls":1,"new":1}}"#,
        r#"{"quota":{"calls":1},"unless":"true"}"#,
        r#"{"when":"true"}"#,
    ] {
        assert!(is_closed(item), "{item}");
    }
}

#[test]
fn the_released_policy_types_refuse_what_they_cannot_hold() {
    let read = |item| {
        serde_json::from_str::<keygate_snapshot::policy::Policies>(&format!(
            r#"{{"inbound":[{item}]}}"#
        ))
    };
    assert_eq!(read(r#"{"quota":{"calls":1}}"#).unwrap().inbound.len(), 1);
    for item in [
        r#"{"returnResponse":{}}"#,
        r#"{"when":"true","quota":{"calls":1}}"#,
        r#"{"quota":{"calls":1,"key":"api"}}"#,
    ] {
        assert!(read(item).is_err(), "{item}");
    }
}

#[test]
fn templates_overlap_unless_they_differ_in_a_literal_or_in_length() {
    for (one, other, expected) in [
        ("/a/{id}", "/A/b?c={d}", true),
        ("/a/%62", "/a/b/", true),
        ("/a/*", "/a", true),
        ("/{x}.csv", "/b", true),
        ("/a/b/*", "/a", false),
        ("/a/{id}", "/b/{id}", false),
        ("/a/{id}", "/a", false),
    ] {
        let [one, other] = [one, other].map(|text| text.parse::<Template>().unwrap());
        assert_eq!([one.may_overlap(&other), other.may_overlap(&one)], [expected; 2], "{one:?}");
    }
}
