pub mod properties;

use keygate_expression::{Budget, Compiler, Kind, Section};
use properties::Sample;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

fn evaluate(text: &str, input: &str) -> Result<Value, String> {
    let expression =
        Compiler::default().compile(text, Section::Outbound, &[]).map_err(|e| e.to_string())?;
    let budget = Budget::default();
    let value = expression.evaluate(&Sample(input), &budget).and_then(|v| v.to_json(&budget));
    value.map_err(|error| error.to_string())
}

#[test]
fn operators_macros_and_functions_give_cels_values() {
    for text in r#"
        1 + 2 * 3 == 7 && -7 / 2 == -3 && -7 % 2 == -1 && 7u / 2u == 3u && 0x1F == 31 && .5e1 == 5
        -9223372036854775808 < 0 && 1 == 1.0 && 1u < 1.5 && dyn(1) != "1" && --1 == 1
        'a' + "b" == """ab""" && r'\n'.size() == 2 && "\u00e9\x41\101" == "éAA" && b"\xff" != b"ÿ"
        (false ? 1 : true ? 2 : 3) == 2 && (jwt.none || true) && !(jwt.none && false) // a comment
        "x" in jwt.roles && "sub" in jwt && !("x" in []) && [1, [2]] + [3] == [1, [2], 3,]
        {"a": 1, "b": api} == {"b": api, "a": 1} && {1: 2}[1] == 2 && jwt["deep"].is && jwt.roles[1] == "y"
        has(jwt.sub) && !has(jwt.none) && has(jwt.deep.is) && jwt.n + 1 == 4
        jwt.?none.orValue("free") == "free" && jwt.?deep.is.orValue(false) && !jwt.roles[?5].hasValue()
        [1, 2].all(x, x > 0) && [0, 1].exists(x, 1 / x == 1) && [1, 2].exists_one(x, x == 2)
        [1, 2, 3].filter(x, x > 1).map(x, x * 2) == [4, 6] && [1, 2].map(x, x > 1, [x].map(y, x + y)) == [[4]]
        jwt.exists(name, name == "sub") && type(jwt.roles) == list && type(api) == string
        "Éa".lower() == "éa" && "Éa".lowerAscii() == "Éa" && upper("éa") == "ÉA" && "éa".upperAscii() == "éA"
        " a b ".trim().split(" ") == ["a", "b"] && "a,b,c".split(",", 2) == ["a", "b,c"] && "ab".split("") == ["a", "b"]
        "aXbX".replace("X", "") == "ab" && "aaa".replace("a", "b", 2) == "bba" && ["a", "b"].join("-") == "a-b"
        "héllo".substring(1, 3) == "él" && "héllo".substring(5) == "" && "héllo".charAt(1) == "é" && size("é") == 1
        "héllo".indexOf("l") == 2 && "héllo".indexOf("l", 3) == 3 && "héllo".lastIndexOf("l") == 3 && "a".indexOf("b") == -1
        "abc".contains("b") && "abc".startsWith("a") && "abc".endsWith("c")
        base64.encode(b"hi?") == "aGk/" && base64("hi?") == "aGk/" && string(base64.decode("aGk_")) == "hi?"
        "a-12".matches(r"^\w+-\d{1,3}$") && !"٣".matches(r"\d") && "X y".matches(r"(?i)\bx[\s]") && "é".matches("^.$")
        int("-12") == -12 && int(2.9) == 2 && uint(1) == 1u && double("1.5") == 1.5 && bool("True") && bytes("a") == b"a"
        string(1) + string(1.5) + string(true) + string(duration("1m30s")) == "11.5true90s"
        now - duration("1h") == timestamp("2027-03-04T06:06:07+02:00") && int(timestamp(5)) == 5
        [now.getFullYear(), now.getMonth(), now.getDate(), now.getDayOfWeek(), now.getHours("-01:30")] == [2027, 2, 4, 4, 3]
        string(now) == "2027-03-04T05:06:07Z" && (now - now + duration("2h")).getMinutes() == 120
        cidr("10.0.0.0/8").containsIP("::ffff:10.1.2.3") && !cidr("2001:db8::/32").containsIP("10.1.2.3")
        uuid() != uuid() && uuid().matches("^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$")
    "#
    .trim()
    .lines()
    {
        assert_eq!(evaluate(text, "text"), Ok(json!(true)), "{text}");
    }
}

#[test]
fn a_compile_error_has_a_position_and_says_what_to_write() {
    for (text, expected) in [
        ("api = 'a'", "line 1, column 5: write =="),
        (
            "api == 'é' &&\n  prodcut == 'b'",
            "line 2, column 3: unknown variable prodcut; did you mean product?",
        ),
        (
            "request.clientIP == ''",
            "line 1, column 1: unknown variable request.clientIP; did you mean request.clientIp?",
        ),
        (
            "api.startswith('a')",
            "line 1, column 5: unknown function startswith; did you mean startsWith?",
        ),
        ("api.startsWith()", "line 1, column 5: write it like string.startsWith(string)"),
        ("header('a') == 1", "line 1, column 16: string == int cannot work"),
        ("header('a')", "line 1, column 1: this has the type string, and has to be bool"),
        ("response.status > 1", "line 1, column 1: there is no response yet"),
        ("responseHeader('a') == ''", "line 1, column 1: there is no response yet"),
        ("api.matches(product)", "line 1, column 13: write the pattern itself"),
        ("api.matches('(')", "line 1, column 13: correct the pattern: unclosed group"),
        ("api.matches('(?iu)a')", "line 1, column 13: correct the pattern: the flags"),
        ("api.matches('a[ab]{40}c')", "line 1, column 13: simplify the pattern"),
        ("api.matches('\\d')", "line 1, column 14: write \\\\ for a backslash"),
        ("api == 'a", "line 1, column 8: close the text with '"),
        (
            r"api.matches(r'(?:(?:\b|\B)x?){250}a{20}[13579ACEGIKMOQSUWY]')",
            "line 1, column 13: simplify the pattern",
        ),
        ("now > timestamp('2027-01-01')", "line 1, column 7: write a time like"),
        ("now.getHours('Europe/Oslo') > 8", "line 1, column 5: write the zone as UTC"),
        ("api.find('a')", "line 1, column 5: unknown function find; write one of"),
        ("(true", "line 1, column 6: write ) here"),
        ("true and true", "line 1, column 6: write && for and"),
        ("[1].all(x, x > 0) && x > 0", "line 1, column 22: unknown variable x"),
        ("", "line 1, column 1: write a value here"),
    ] {
        let error =
            Compiler::default().compile(text, Section::Inbound, &[Kind::Bool]).err().unwrap();
        assert!(error.to_string().starts_with(expected), "{text}: {error}");
    }
}

#[test]
fn length_depth_size_and_work_are_bounded() {
    let nested = |open: &str, close: &str, n| format!("{}1{}", open.repeat(n), close.repeat(n));
    let ten = "[0,1,2,3,4,5,6,7,8,9]";
    let patterns: Vec<_> = (0..150).map(|n| format!("api.matches('^.{{99}}{n}')")).collect();
    for (text, expected) in [
        ("1+".repeat(4000) + "1", "shorten it to 4096"),
        (nested("(", ")", 2000), "more than 32 levels"),
        (nested("[", "]", 2000), "more than 32 levels"),
        (nested("!", "", 4000), "more than 32 levels"),
        (nested("true?", ":1", 500), "more than 32 levels"),
        (format!("api{}", ".trim()".repeat(500)), "more than 32 levels"),
        (format!("jwt{}", ".a".repeat(2000)), "more than 32 levels"),
        (patterns.join("||"), "object's"),
        (nested(&format!("{ten}.map(x,"), ")", 9), "too much work"),
        (
            format!(
                "{ten}.exists(a,{ten}.exists(b,{ten}.exists(c,{ten}.exists(d,jwt.no)))) || true"
            ),
            "too much work",
        ),
        (format!("[[1]]{}", ".map(x,[x,x,x,x,x,x,x,x])".repeat(20)), "too much work"),
        (format!("[1]{}", ".map(x,[[[[x]]]])".repeat(20)), "too many levels"),
        (format!("['ab']{}", ".map(x,x+x)".repeat(25)), "longer than 64 KiB"),
        ("api.replace('', api)".into(), "too much work"),
        ("9223372036854775807 + 1".into(), "out of range"),
        ("1 / 0".into(), "divides by 0"),
    ] {
        let result = evaluate(&text, &"x".repeat(2000));
        assert!(
            result.as_ref().is_err_and(|error| error.contains(expected)),
            "{text:.60}: {result:?}"
        );
    }
    assert_eq!(evaluate(&("1+".repeat(2000) + "1"), ""), Ok(json!(2001)));
    assert_eq!(evaluate(&("false?0:".repeat(500) + "1"), ""), Ok(json!(1)));
    assert_eq!(evaluate("header('a').contains('y')", &"x".repeat(64 * 1024)), Ok(json!(false)));
}

/// Well-typed expressions of the standard language that give an int, or fail.
fn arithmetic() -> impl Strategy<Value = String> {
    let leaf = "[0-9]|-[1-9]|4611686018427387904|size\\('[ab]{0,3}'\\)|int\\('[0-9a]'\\)";
    leaf.prop_recursive(4, 24, 4, |inner| {
        let forms = proptest::sample::select(vec![
            "A + B * C",
            "A - B - C",
            "(A) / (B) % (C)",
            "(A < B ? C : A >= C ? B : 0)",
            "(A == B || B > C && !(C != A) ? 1 : 2)",
            "([A, B].exists(x, x <= C) ? 1 : 2)",
            "(A in [B, C] ? 1 : 2)",
            "size([A, B].filter(x, x > C))",
            "{'a': A, 'b': B}['b'] + [C][0]",
            "(string(A).startsWith(string(B)) ? C : 0)",
        ]);
        (forms, [inner.clone(), inner.clone(), inner])
            .prop_map(|(form, [a, b, c])| form.replace('A', &a).replace('B', &b).replace('C', &c))
    })
}

proptest! {
    #![proptest_config(Config { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_text_gives_a_value_or_an_error(
        text in r#"(\(|\)|\[|\]|\{|\}|\.|\.\?|,|:|\?|\+|-|\*|/|%|!|==|<|&&|\|\|| in |'|"|\\|r|b|u|0x|e|1|9999999999|é|\n|'é'|x|api|jwt|now|request|size|has|map|split|substring|matches|header|replace|int){0,14}"#,
        input in "[aé,]{0,4}",
    ) {
        properties::expression(&text, &input);
    }

    #[test]
    fn no_function_panics_on_any_arguments(
        name in "size|contains|lower|trim|split|join|replace|substring|charAt|indexOf|lastIndexOf|base64.decode|int|uint|double|string|bytes|timestamp|duration|getHours|getMilliseconds|orValue|or|value|ip|cidr|containsIP|optional\\.ofNonZeroValue",
        arguments in proptest::collection::vec(r"api|''|'é'|'-128:255'|'1\.5h1ns'|ip\('::1'\)|cidr\('::/0'\)|-1|0|1|2|9223372036854775807|1e300|\[api\]|jwt|now|null|b'\\xff'|jwt\.\?no", 1..=4),
    ) {
        let arguments: Vec<_> = arguments.iter().map(|one| format!("dyn({one})")).collect();
        properties::expression(&format!("{name}({})", arguments.join(", ")), "aéb");
    }
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_pattern_compiles_or_is_refused(
        pattern in r"([\[\](){}^$|*+?.,:&é\\-]|[a1QEpxbB]|\(\?i\)|\\p\{Lu\}){0,8}",
        input in "[aé\u{212a}]{0,4}",
    ) {
        properties::expression(&format!("api.matches(r'{pattern}')"), &input);
    }

    #[test]
    fn another_implementation_agrees(text in arithmetic().prop_filter("short", |text| text.len() < 200)) {
        let theirs = cel::Program::compile(&text).unwrap().execute(&cel::Context::default());
        let theirs = theirs.ok().map(|value| match value {
            cel::Value::Int(number) => json!(number),
            other => panic!("{other:?}"),
        });
        prop_assert_eq!(evaluate(&text, "").ok(), theirs);
    }
}
