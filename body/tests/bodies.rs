use std::io::Write;

use bytes::Bytes;
use keygate_body::{
    BodyError, Change, Coding, Document, Edit, Next, PatternAllowance, Replacement, Room, Schema,
    Transform, edit, xml,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

fn room() -> Room {
    Room::uncounted(1 << 20)
}

fn parse(text: &str, is_a_request: bool) -> Result<Document, BodyError> {
    Document::parse(Bytes::copy_from_slice(text.as_bytes()), is_a_request, &room())
}

fn text(bytes: Result<Bytes, BodyError>) -> String {
    bytes.map_or_else(|error| error.to_string(), |bytes| String::from_utf8(bytes.into()).unwrap())
}

fn stream(mut transform: Transform, mut body: &[u8], cuts: &[usize]) -> Result<Bytes, BodyError> {
    let (mut out, mut cuts) = (Vec::new(), cuts.iter().cycle());
    loop {
        match transform.pull()? {
            Next::Piece(piece) => out.extend(piece),
            Next::End => return Ok(out.into()),
            Next::NeedsInput if body.is_empty() => transform.push(None)?,
            Next::NeedsInput => {
                let piece = body.split_off(..body.len().min(*cuts.next().unwrap())).unwrap();
                transform.push(Some(Bytes::copy_from_slice(piece)))?;
            }
        }
    }
}

fn compress(coding: Option<Coding>, body: &[u8]) -> Vec<u8> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    match coding {
        None => body.into(),
        Some(Coding::Zstd) => zstd::encode_all(body, 1).unwrap(),
        Some(_) => gzip.write_all(body).and_then(|()| gzip.finish()).unwrap(),
    }
}

fn any_json() -> impl Strategy<Value = Value> {
    let word = "[a-c<&\"\\\\é😀 \n]{0,4}";
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        word.prop_map(Value::from)
    ];
    leaf.prop_recursive(3, 60, 24, move |inner| {
        let fields = prop::collection::vec((word, inner.clone()), 0..24);
        prop_oneof![
            prop::collection::vec(inner, 0..4).prop_map(Value::from),
            fields.prop_map(Value::from_iter)
        ]
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn replacing_gives_the_same_bytes_wherever_the_pieces_are_cut(
        body in "[abé]{0,60}",
        rules in prop::collection::vec(("[abé]{1,4}", "[abc]{0,3}"), 1..4),
        cuts in prop::collection::vec(1..9_usize, 1..9),
        coding in prop::sample::select(vec![None, Some(Coding::Gzip), Some(Coding::Zstd)]),
    ) {
        let replacements = rules.iter().map(|(from, to)| Replacement::new(from, to).unwrap()).collect();
        let transform = Transform::new(coding, replacements, &room()).unwrap();
        let expected = rules.iter().fold(body.clone(), |all, (from, to)| all.replace(from, to));
        prop_assert_eq!(text(stream(transform, &compress(coding, body.as_bytes()), &cuts)), expected);
    }

    #[test]
    fn a_url_is_replaced_alike_wherever_the_pieces_are_cut(body in "(h://b|/|b|:|\"){0,12}", cuts in prop::collection::vec(1..9_usize, 1..9)) {
        let run = |cuts| {
            let replacements = vec![Replacement::of_url("h://b", "X").unwrap()];
            text(stream(Transform::new(None, replacements, &room()).unwrap(), body.as_bytes(), cuts))
        };
        prop_assert_eq!(run(&cuts), run(&[usize::MAX]));
        prop_assert!(!run(&cuts).contains("Xb") && !run(&cuts).contains("h://b/"));
    }

    #[test]
    fn json_is_read_as_serde_reads_it(value in any_json(), at: prop::sample::Index, byte in "[\\]\\[{},:\"\\\\0-9e. -]") {
        let written = format!("{value:#}");
        let (document, mut compact) = (parse(&written, false).unwrap(), String::new());
        document.root().write_compact(&mut compact);
        prop_assert_eq!(compact, value.to_string());
        for (name, field) in value.as_object().into_iter().flatten() {
            let found = document.root().member(name).unwrap().unwrap();
            prop_assert_eq!(&serde_json::from_slice::<Value>(found.raw()).unwrap(), field);
        }
        let mut damaged = written.clone();
        damaged.insert_str(written.floor_char_boundary(at.index(written.len())), &byte);
        let is_json = !matches!(parse(&damaged, false), Err(BodyError::NotJson(_)));
        prop_assert_eq!(is_json, serde_json::from_str::<serde::de::IgnoredAny>(&damaged).is_ok(), "{}", damaged);
    }

    #[test]
    fn any_json_becomes_well_formed_xml_and_text_stays_text(value in any_json(), word in "[ -~é😀\r\n\t]{0,12}") {
        let convert = |value: &Value| xml::to_json(&xml::from_json(&parse(&value.to_string(), true)?, &room())?, &room());
        prop_assert!(convert(&value).is_ok());
        let texts = json!({"a": {"@b": word, "c": word}});
        prop_assert_eq!(text(convert(&texts)), texts.to_string());
    }
}

#[test]
fn a_repeated_key_is_found_however_it_is_spelt_and_however_large_the_object() {
    let filler: String = (0..40).map(|n| format!(r#""k{n}":0,"#)).collect();
    for filler in ["", &filler] {
        let object = |second: &str| format!(r#"[{{"model":1,{filler}"{second}":2}}]"#);
        for second in ["model", r"\u006dodel"] {
            assert!(matches!(parse(&object(second), false), Err(BodyError::RepeatedKey(_))));
        }
        let found = |is_a_request| {
            parse(&object("Model"), is_a_request)
                .unwrap()
                .root()
                .child(0)
                .unwrap()
                .member("model")
                .map(|own| own.is_some())
        };
        assert_eq!([found(false), found(true)], [Ok(true), Err(BodyError::AmbiguousKey)]);
    }
    assert_eq!(parse(&"[".repeat(100_000), true).err(), Some(BodyError::TooDeep));
}

#[test]
fn an_edit_leaves_the_rest_as_it_was_written() {
    for (before, pointer, value, after) in [
        (
            r#"{"z":1.10,"a":123456789012345678901234567890,"s":1}"#,
            "/s",
            None,
            r#"{"z":1.10,"a":123456789012345678901234567890}"#,
        ),
        (r#"[{"a":1,"b":2},3,{"\u0061":4}]"#, "/*/a", None, r#"[{"b":2},3,{}]"#),
        (r#"{"a/b":[1,2,3]}"#, "/a~1b/1", None, r#"{"a/b":[1,3]}"#),
        (r#"{"Admin":true}"#, "/admin", None, "{}"),
        (r#"{"MAX":9}"#, "/max", Some("1"), r#"{"MAX":1,"max":1}"#),
        (r#"{"a":null}"#, "/a/b/c", Some("1"), r#"{"a":{"b":{"c":1}}}"#),
        (r#"{"a":[1]}"#, "/a/-", Some("2"), r#"{"a":[1,2]}"#),
        (r#"{"a":5}"#, "/a/b", Some("1"), "has no object or item at /a/b"),
    ] {
        let (pointer, change) =
            (pointer.parse().unwrap(), value.map_or(Change::Remove, |own| Change::Set(own.into())));
        assert_eq!(
            text(edit(
                &parse(before, true).unwrap(),
                &[Edit { pointer: &pointer, change }],
                &room()
            )),
            after
        );
    }
}

#[test]
fn xml_has_one_mapping_and_no_entity_is_read() {
    for (written, expected) in [
        (
            r#"<a id="1"><b>x</b><b>y &amp; &#233;</b><c/>z</a>"#,
            r##"{"a":{"@id":"1","b":["x","y & é"],"c":"","#text":"z"}}"##,
        ),
        ("<a><![CDATA[<b>]]></a>", r#"{"a":"<b>"}"#),
        (
            r#"<!DOCTYPE a [<!ENTITY e SYSTEM "file:///x">]><a>&e;</a>"#,
            "has a DTD or an entity, which are not read",
        ),
        ("<a>&e;</a>", "has a DTD or an entity, which are not read"),
        ("<a></a><a></a>", "is not valid XML, at byte 7"),
        (&"<a>".repeat(1000), "is nested more than 128 levels deep"),
    ] {
        assert_eq!(text(xml::to_json(written.as_bytes(), &room())), expected);
    }
    let xml = text(xml::from_json(&parse(r#"{"a b":[1,"<c>"],"d":null}"#, true).unwrap(), &room()));
    assert!(
        xml.ends_with(
            "<Document><a_x0020_b>1</a_x0020_b><a_x0020_b>&lt;c&gt;</a_x0020_b><d></d></Document>"
        ),
        "{xml}"
    );
}

#[test]
fn a_bomb_stops_at_the_limit_and_a_stream_that_is_cut_short_is_corrupt() {
    for coding in [Some(Coding::Gzip), Some(Coding::Zstd)] {
        let run = |body: &[u8]| {
            Transform::new(coding, Vec::new(), &room())?
                .apply(Bytes::copy_from_slice(body), room().buffer())
        };
        assert_eq!(run(&compress(coding, &vec![0; 4 << 20])), Err(BodyError::TooLarge(1 << 20)));
        let whole = compress(coding, b"some text");
        assert_eq!(run(&whole[..whole.len() - 1]), Err(BodyError::Corrupt));
    }
}

#[test]
fn a_schema_fetches_nothing_and_does_bounded_work() {
    let compile = |schema: &Value| Schema::compile(schema, &mut PatternAllowance::default());
    let doubling: Value = (0..40)
        .map(|n| {
            (
                n.to_string(),
                json!({"allOf": vec![json!({"$ref": format!("#/$defs/{}", n + 1)}); 2]}),
            )
        })
        .chain([("40".into(), json!({}))])
        .collect();
    for (schema, complaint) in [
        (json!({"$ref": "http://schemas.test/a"}), "nothing is fetched"),
        (json!({"pattern": "(?=a)b"}), "look-around"),
        (json!({"patternProperties": {"(a{1000}){1000}": true}}), "is huge"),
        (json!({"type": "text"}), "at /type"),
        (json!({"$ref": "#/$defs/0", "$defs": doubling}), "too many of its subschemas"),
    ] {
        assert!(compile(&schema).err().unwrap().contains(complaint), "{schema}");
    }
    let check = |schema, text: &str| {
        compile(&schema)
            .unwrap()
            .check(&parse(text, true).unwrap())
            .map(|own| own.map(|own| own.message))
    };
    let items = json!({"properties": {"a": {"items": {"type": "integer"}}}});
    assert_eq!(
        check(items.clone(), r#"{"a":[1,"secret"]}"#).unwrap().unwrap(),
        r#"at /a/1: the value is not of type "integer""#
    );
    assert_eq!(check(items, r#"{"A":["x"]}"#), Err(BodyError::AmbiguousKey));
    let twice = json!({"allOf": [{"items": {"$ref": "#"}}, {"contains": {"$ref": "#"}, "minContains": 0, "maxContains": 9}]});
    let outcome = check(twice, &("[".repeat(100) + &"]".repeat(100)));
    assert!(matches!(outcome, Ok(None) | Err(BodyError::TooMuchWork)));
}
