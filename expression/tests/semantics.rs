//! The corners of CEL where an evaluator can give a plausible but wrong result.

pub mod properties;

use keygate_expression::{Budget, Compiler, Section, Value};
use properties::Sample;

/// The outer error is from compiling, and the inner error is from evaluating.
fn run(text: &str, input: &str) -> Result<Result<Value, String>, String> {
    let compiled = Compiler::default().compile(text, Section::Inbound, &[]);
    let expression = compiled.map_err(|error| error.to_string())?;
    Ok(expression.evaluate(&Sample(input), &Budget::default()).map_err(|error| error.to_string()))
}

/// Each line is a condition. `api` has the value `input`.
fn assert_all_hold(input: &str, lines: &str) {
    for text in lines.trim().lines() {
        let result = run(text, input)
            .flatten()
            .and_then(|value| value.to_json(&Budget::default()).map_err(|error| error.to_string()));
        assert_eq!(result, Ok(true.into()), "{text}");
    }
}

#[test]
fn an_optional_evaluates_its_argument_only_when_it_needs_the_value() {
    assert_all_hold(
        "",
        r#"
        jwt.?sub.orValue(jwt.none) == "a" && orValue(jwt.?n, 1 / 0) == 3
        jwt.?none.orValue(jwt.sub) == "a" && jwt.roles[?0].orValue(jwt.roles[9]) == "x"
        jwt.?sub.or(jwt.none.?x).value() == "a" && jwt.?none.or(jwt.?other).or(jwt.?n).value() == 3
        !jwt.?none.optMap(x, 1 / 0).hasValue() && !jwt.?none.optFlatMap(x, jwt.none.?y).hasValue()
        jwt.?n.optMap(n, [1].map(m, m + n)).value() == [4] && jwt.?deep.optFlatMap(d, d.?is).value()
        optional.of(0).hasValue() && !optional.ofNonZeroValue("").hasValue() && jwt.?none == optional.none()
        type(jwt.?sub) == optional_type
        "#,
    );
}

#[test]
fn an_address_equals_every_spelling_of_itself() {
    assert_all_hold(
        "2001:DB8:0::7",
        r#"
        ip(api) == ip("2001:db8::7") && ip(api) != ip("2001:db8::8") && ip(api) == api && api == ip(api)
        ip(api) in [ip("2001:0db8::7")] && ip(api) in ["10.0.0.1", "2001:DB8::7"] && !(ip(api) in ["x:"])
        {ip("2001:DB8::7"): 1}[api] == 1 && [ip(api)] == [ip("2001:db8::0.0.0.7")]
        string(ip(api)) == "2001:db8::7" && string(ip(api)) != api
        cidr(api + "/64") == cidr("2001:db8::7/64") && cidr(api + "/64") != cidr("2001:db8::/64")
        string(cidr("2001:0DB8::/32")) == "2001:db8::/32" && cidr(api + "/64") == api + "/64"
        cidr(api + "/64").ip() == ip(api) && ip("::ffff:a00:1") == ip("10.0.0.1")
        "#,
    );
    assert_all_hold("::ffff:10.1.2.3", r#"cidr("10.0.0.0/8").containsIP(ip(api))"#);
}

#[test]
fn an_address_works_wherever_a_string_does() {
    assert_all_hold(
        "10.0.0.1",
        r#"
        ip(api) == "10.0.0.1" && "x" + ip(api) == "x10.0.0.1" && ip(api) + "/8" == cidr(api + "/8")
        size(ip(api)) == 8 && ip(api).startsWith("10.") && ip(api).matches("^10") && ip(api) < "2"
        [ip(api)].join() == api && type(ip(api)) == string && "10.0.0.0/8".containsIP(api)
        "#,
    );
    assert!(matches!(run("ip(api)", "::A"), Ok(Ok(Value::Text(text))) if text == "::a"));
}

#[test]
fn indexes_limits_and_times_follow_cel() {
    assert_all_hold(
        "1.5h30m",
        r#"
        [4, 5][dyn(1u)] == 5 && [4, 5][dyn(1.0)] == 5 && ![4][?dyn(1u)].hasValue() && ![4][?dyn(-1.0)].hasValue()
        "x,é,z".split("", 3) == ["x", ",", "é,z"] && "xy".split("", 1) == ["xy"] && "xy".split("", 5) == ["x", "y"]
        [7, 8, 9][dyn(0u)] == 7 && "a,b,c".split("", 2) == ["a", ",b,c"]
        "xy".split("", 0) == [] && "".split("", 1) == [] && "xy".split("", -1) == ["x", "y"]
        "éxéx".lastIndexOf("éx", 2) == 2 && "éxéx".lastIndexOf("x", 1) == 1 && "xé".lastIndexOf("é", 0) == -1
        duration(api) == duration("2h") && duration("1s1m") == duration("61s") && duration("-.5s") == duration("-500ms")
        duration("0") == duration("0s") && duration("1h 30m") == duration("90m") && duration(duration("1s")) == duration("1s")
        string(duration("100000000000s1ns")) == "100000000000.000000001s" && string(duration("-0.25s")) == "-0.25s"
        string(duration("0s")) == "0s" && string(duration("100s")) == "100s" && duration("2.25s").getMilliseconds() == 250
        int(timestamp("1969-12-31T23:59:59.5Z")) == -1 && timestamp("0001-01-01T00:00:00Z").getFullYear() == 1
        type(now) == google.protobuf.Timestamp && type(now - now) == google.protobuf.Duration
        "#,
    );
}

#[test]
fn a_value_outside_cels_ranges_is_an_error() {
    for (text, input) in [
        ("[4, 5][dyn(0.5)]", ""),
        ("[4, 5][dyn(2u)]", ""),
        ("int(double(api))", "-9223372036854775808"),
        ("double(api) > 100.0", "NaN"),
        ("timestamp(api)", "0000-06-01T00:00:00Z"),
        ("timestamp(api) - duration('1ms')", "0001-01-01T00:00:00Z"),
        ("duration(api)", "90000000h"),
        ("duration(api)", "999999999999999999999999999999999999999999h"),
        ("duration(api) + duration(api)", "50000000h"),
        ("jwt.?none.value()", ""),
        ("jwt.?none.orValue(jwt.other)", ""),
        ("jwt.?none.or(jwt.sub)", ""),
    ] {
        assert!(matches!(run(text, input), Ok(Err(_))), "{text} with {input}");
    }
}

#[test]
fn a_literal_that_can_only_fail_is_refused() {
    for (text, expected) in [
        ("ip('::ffff:10.1.2.3')", "write it as IPv4"),
        ("cidr('::ffff:10.0.0.0/104')", "write it as IPv4"),
        ("timestamp(-70000000000)", "write a time like"),
        ("duration('-90000000h')", "write a duration like"),
        ("1 < dyn(0.0 / 0.0)", "this is NaN"),
        ("jwt.?sub.or('x')", "has to be optional"),
        ("jwt.?sub.optMap(x, 1, 2)", "write it like optional.optMap"),
    ] {
        assert!(run(text, "").is_err_and(|error| error.contains(expected)), "{text}");
    }
}
