//! What holds of the readers for any input. Seeded tests check it here, and `fuzz/` without end.

use serde_json::json;

use crate::convert::convert;
use crate::csharp::{TranslationContext, Translator, expression_length};
use crate::export::Export;
use crate::options::AzureOptions;
use crate::xml;

/// Any text is read or refused, and gives an Api that is either closed or free of C#.
///
/// # Panics
/// If that does not hold.
pub fn policy(text: &str) {
    let export = Export::of_one_api(json!({"path": "a", "serviceUrl": "http://a.test"}), text);
    let import = convert(&export, &AzureOptions::default(), &mut |_, _| {});
    let api =
        import.files.iter().find(|file| file.path == "apis/a.yaml").expect("the Api is written");
    let is_closed = api.text.contains("\n    keygate.dev/import: closed\n");
    assert!(is_closed || xml::parse(text).is_ok(), "what cannot be read has to close");
    assert!(!is_closed || api.text.contains("status: 501"), "what is closed has to refuse");
    assert!(!api.text.contains(|c: char| c.is_control() && !matches!(c, '\n' | '\t')));
}

/// Any text is translated or refused. CEL that comes of it is bounded, and on one line.
///
/// # Panics
/// If that does not hold.
pub fn expression(text: &str) -> Option<String> {
    assert!(expression_length(text).is_none_or(|length| text.is_char_boundary(length)));
    let value = Translator::new(&TranslationContext::default()).expression(text).ok()?;
    assert!(value.cel.len() <= 4096 && !value.cel.contains(char::is_control), "{}", value.cel);
    Some(value.cel_or_null())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::csharp::quote;
    use crate::schema::Schema;
    use crate::yaml::Yaml;

    fn config(cases: u32) -> Config {
        Config {
            cases,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        }
    }

    fn random_mix(pieces: &'static str) -> impl Strategy<Value = String> {
        prop::collection::vec(select(pieces.split('¦').collect::<Vec<_>>()), 0..14)
            .prop_map(|all| all.concat())
    }

    /// C# whose types fit: a string, and a bool.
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
        fn any_policy_is_carried_or_closes(
            middle in random_mix("<base/>¦<choose><when condition=\"@(1 < 2)\">¦</when></choose>¦<set-header name=\"a\"><value>¦</value></set-header>¦@(¦@{¦\"¦&¦&#10;¦<!--¦-->¦{{a}}¦<¦é"),
        ) {
            policy(&format!("<policies><inbound>{middle}</inbound></policies>"));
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
    fn what_is_too_deep_or_too_long_is_refused() {
        let doubling: String =
            (0..40).map(|at| format!("var a{} = a{at} + a{at};", at + 1)).collect();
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
}
