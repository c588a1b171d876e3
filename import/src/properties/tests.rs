use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::csharp::quote;
use crate::schema::Schema;
use crate::yaml::Yaml;

fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

fn random_mix(pieces: &'static str) -> impl Strategy<Value = String> {
    prop::collection::vec(select(pieces.split('¦').collect::<Vec<_>>()), 0..14)
        .prop_map(|all| all.concat())
}

/// Two well-typed C# expressions: a string, and a bool.
fn well_typed_code() -> impl Strategy<Value = (String, String)> {
    let texts = r#""a<b"¦"&\")"¦context.Request.Method¦context.Request.Headers.GetValueOrDefault("A")¦(string)context.Variables["v"]¦context.Request.Url.Query["q"][0]"#;
    let leaf = (
        select(texts.split('¦').collect::<Vec<_>>()),
        select(vec!["true", "(context.Product == null)"]),
    );
    leaf.prop_map(|(text, test)| (format!("({text})"), test.to_owned())).prop_recursive(
        2,
        6,
        2,
        |inner| {
            (inner.clone(), inner, 0..5_usize, 0..5_usize).prop_map(
                |((a, p), (b, q), text, test)| {
                    let texts = [
                        format!("({a} + {b})"),
                        format!("({p} ? {a} : {b})"),
                        format!("({a} ?? {b})"),
                        format!("({a}?.Trim())"),
                        format!("{a}.ToLower()"),
                    ];
                    let tests = [
                        format!("({p} && {q})"),
                        format!("(!{p} || {q})"),
                        format!("({a} != {b})"),
                        format!("{a}.Contains({b})"),
                        format!("({a}.Length < 3)"),
                    ];
                    (texts[text].clone(), tests[test].clone())
                },
            )
        },
    )
}

/// Policies with a `§` where a value goes, each with a literal value that is valid there.
const POSITIONS: [(&str, &str); 22] = [
    (r#"<set-header name="A"><value>§</value></set-header>"#, "a"),
    (r#"<set-header name="A"><value>a</value><value><![CDATA[§]]></value></set-header>"#, "a"),
    (r#"<set-header name="§"><value>a</value></set-header>"#, "a"),
    (r#"<set-header name="X-Token"><value>§</value></set-header>"#, "a"),
    (r#"<set-query-parameter name="a"><value>§</value></set-query-parameter>"#, "a"),
    (r#"<set-variable name="a" value="§" />"#, "a"),
    (r#"<set-method>§</set-method>"#, "PUT"),
    (r#"<rewrite-uri template="§" />"#, "/a"),
    (r#"<set-backend-service base-url="§" />"#, "http://b.test"),
    (r#"<authentication-basic username="a" password="§" />"#, "a"),
    (r#"<rate-limit-by-key calls="1" renewal-period="60" counter-key="§" />"#, "a"),
    (r#"<ip-filter action="allow"><address>§</address></ip-filter>"#, "192.0.2.1"),
    (r#"<check-header name="A"><value>§</value></check-header>"#, "a"),
    (r#"<check-header name="A" failed-check-error-message="§" />"#, "a"),
    (r#"<cors><allowed-origins><origin>§</origin></allowed-origins></cors>"#, "https://b.test"),
    (r#"<validate-jwt><openid-config url="§" /></validate-jwt>"#, "https://b.test/a"),
    (
        r#"<validate-jwt><openid-config url="https://b.test/a" /><audiences><audience>§</audience></audiences></validate-jwt>"#,
        "a",
    ),
    (
        r#"<validate-jwt><openid-config url="https://b.test/a" /><required-claims><claim name="a" separator="§" /></required-claims></validate-jwt>"#,
        ",",
    ),
    (r#"<mock-response content-type="§" />"#, "text/plain"),
    (
        r#"<return-response><set-header name="A"><value>§</value></set-header></return-response>"#,
        "a",
    ),
    (r#"<return-response><set-body>§</set-body></return-response>"#, "a"),
    (r#"<return-response><set-body template="liquid">§</set-body></return-response>"#, "a"),
];

fn inbound(policies: &str) -> String {
    format!("<policies><inbound>{policies}</inbound></policies>")
}

/// A policy with C# as one of its values, and perhaps as its condition too.
fn policy_with_code() -> impl Strategy<Value = String> {
    let forms = "@(§)¦ @{ return §; }¦@(&quot;/&quot; + §)¦a @(§)¦{{method}}¦{{api-key}}¦{{text}}";
    let forms = select(forms.split('¦').collect::<Vec<_>>());
    (select(&POSITIONS[..]), forms, well_typed_code(), any::<bool>()).prop_map(
        |((position, _), form, (text, test), is_conditional)| {
            let policy = position.replace('§', &form.replace('§', &text));
            inbound(&match is_conditional {
                true => format!(r#"<choose><when condition="@({test})">{policy}</when></choose>"#),
                false => policy,
            })
        },
    )
}

const TEXT: &str = "a¦ ¦\n¦\r¦\t¦: ¦ #¦- ¦'¦\"¦\\¦{¦]¦,¦?¦*¦&¦!¦|¦%¦@¦no¦1¦e3¦0x¦s¦~¦\u{85}¦\u{2028}¦\u{feff}¦\0¦é¦---";

proptest! {
    #![proptest_config(config(400))]

    #[test]
    fn any_expression_is_translated_or_refused(
        code in random_mix("(¦)¦{¦}¦\"¦$\"¦@\"¦\\¦'¦é¦?¦:¦.¦!¦+¦&&¦1¦//¦/*¦[¦]¦return ¦if ¦var a=¦a¦;¦context.Request.Method¦new[]{"),
    ) {
        expression(&format!("@({code})"));
        expression(&format!("@{{{code}}}"));
    }

    #[test]
    fn code_is_read_the_same_raw_and_escaped_once_or_twice((_, code) in well_typed_code()) {
        let escape = |text: &str| text.replace('&', "&amp;").replace('"', "&quot;").replace('<', "&lt;");
        let code = format!("@({code} && \"\" == \"\")");
        for written in [code.clone(), escape(&code), escape(&escape(&code))] {
            let element = xml::parse(&format!("<a b=\"{written}\" c='d'>{written}</a>")).unwrap();
            prop_assert_eq!((element.attribute("b"), element.attribute("c"), &element.text), (Some(&*code), Some("d"), &code));
        }
    }

    #[test]
    fn text_stays_text_in_yaml(text in random_mix(TEXT), name in random_mix(TEXT)) {
        let item = Yaml::Commented(text.clone(), Yaml::of("d", &text).into());
        let inner = Yaml::of("b", vec![&text]).with("c", vec![item]).with("e", Yaml::of(&name, &text));
        let whole = Yaml::of("a", &text).with("inner", inner);
        let read: serde_json::Value = serde_saphyr::from_str(&whole.document()).unwrap();
        prop_assert_eq!(read, whole.json());
    }
}

proptest! {
    #![proptest_config(config(60))]

    #[test]
    fn any_policy_is_translated_or_closes_its_api(
        middle in random_mix("<base/>¦<choose><when condition=\"@(1 < 2)\">¦</when></choose>¦<set-header name=\"a\"><value>¦</value></set-header>¦@(¦@{¦\"¦&¦&#10;¦<!--¦-->¦{{a}}¦<¦é"),
    ) {
        policy(&inbound(&middle));
    }

    #[test]
    fn any_code_in_a_policy_is_translated_or_closes_its_api(text in policy_with_code()) {
        policy(&text);
    }

    #[test]
    fn well_typed_code_gives_cel_that_keygate_accepts((text, test) in well_typed_code(), literal in random_mix(TEXT)) {
        let cel = |code: &str| expression(&format!("@({code})")).unwrap();
        let value = format!("[{}, {}]", cel(&text), quote(&literal));
        let item = Yaml::of("when", cel(&test)).with("setVariable", Yaml::of("name", "a").with("expression", value));
        prop_assert_eq!(Schema::new().check_policy("inbound", &item, &[]), Ok(()));
    }
}

#[test]
fn input_that_is_too_deep_or_too_long_is_refused() {
    let doubling: String = (0..40).map(|at| format!("var a{} = a{at} + a{at};", at + 1)).collect();
    let branching = "if (context.Request.Method == \"A\") { a = 1; }".repeat(40);
    for code in [
        format!("@({}1{})", "(".repeat(700), ")".repeat(700)),
        format!("@({}true)", "!".repeat(1_400)),
        format!("@(1{})", " + 1".repeat(700)),
        format!("@(\"a\"{})", ".Trim()".repeat(100_000)),
        format!("@({}1{})", "$\"{".repeat(10_000), "}\"".repeat(10_000)),
        format!("@{{ var a0 = context.Request.Method; {doubling} return a40; }}"),
        format!("@{{ var a = 0; {branching} return a; }}"),
    ] {
        assert_eq!(expression(&code), None, "{}", &code[..40]);
    }
    assert_eq!(xml::parse(&"<a>".repeat(100_000)), Err((1, "it is nested too deeply")));
    assert_eq!(xml::parse(&" ".repeat(5 << 20)), Err((1, "it is over 4 MiB")));
}

#[test]
fn an_open_api_has_no_csharp_wherever_its_policy_had_some() {
    for (position, valid) in POSITIONS {
        let is_open = |value: &str| policy(&inbound(&position.replace('§', value)));
        let constant = format!(r#"@(string.Concat("{valid}", ""))"#);
        assert_eq!(is_open(&constant), !position.contains("liquid"), "{position}");
        is_open("@{ return context.Request.Method; }");
    }
}

#[test]
fn csharp_in_a_named_value_is_translated_unless_the_value_is_secret() {
    for (value, is_open) in [("{{method}}", true), ("{{api-key}}", false), ("a {{api-key}}", true)]
    {
        assert_eq!(policy(&inbound(&POSITIONS[0].0.replace('§', value))), is_open, "{value}");
    }
}

#[test]
fn only_code_that_reaches_a_field_counts_as_leaked_csharp() {
    for (value, yaml, leaked) in [
        ("@(context.Request.Method)", "a: request.method", None),
        ("@(context.Request.Method)", "a: '@(request.method)'", Some("@(")),
        ("@{ return 1; }", "a: '@{ return 1; }'", Some("@{")),
        ("@(context.Request.Method)", "a: context.Request.Method", Some(".Request")),
        ("{{method}}", "a: request.Method", Some(".Method")),
        ("@(context.Request.Method)", "  # @(context.Request.Method)", None),
        ("a @(context.Request.Method)", "a: a @(context.Request.Method)", None),
        (r#"@("@" + "(a)")"#, "a: '@(a)'", None),
        (r#"@(context.Variables["Variables"])"#, "a: vars.Variables", None),
    ] {
        let policy = xml::parse(&format!("<a><b>{value}</b></a>")).unwrap();
        assert_eq!(leaked_csharp(&policy, yaml).as_deref(), leaked, "{value} as {yaml}");
    }
}
