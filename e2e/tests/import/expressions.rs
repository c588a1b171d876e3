//! C# gives here what it gives in Azure. Where it throws, the call gets 500.

use crate::{Export, header};

/// Its claims are `{"sub":"7","o":{"a":1}}`.
const TOKEN: &str = "Token: Bearer eyJhbGciOiJub25lIn0.eyJzdWIiOiI3IiwibyI6eyJhIjoxfX0.";
const THROWS: &str = "(throws)";

/// Each is worked out for `GET /aN/Item?q=1&q=2&flag&list=é,y` with `A: Hello World`, `List: x,y`,
/// `Empty:` and a token. `H`, `Q` and `V` stand for the headers, the query and the variables.
const CASES: &[(&str, &str)] = &[
    (r#"(H.GetValueOrDefault("a", "none"))"#, "Hello World"),
    (r#"(H.ContainsKey("Empty") + H.GetValueOrDefault("Empty", "none"))"#, "True"),
    (r#"(H.GetValueOrDefault("missing", "none"))"#, "none"),
    (r#"(H.GetValueOrDefault("missing") ?? "null")"#, "null"),
    (r#"(H.GetValueOrDefault("missing") == "")"#, "False"),
    (r#"(H.GetValueOrDefault("missing") != null)"#, "False"),
    (r#"(H.GetValueOrDefault("missing")?.Trim().Length == 0)"#, "False"),
    (r#"(H.GetValueOrDefault("missing").Contains("a"))"#, THROWS),
    (r#"(H["missing"][0] == "a" || true)"#, THROWS),
    (r#"(H.ContainsKey("missing") && H["missing"][0] == "a")"#, "False"),
    (r#"(H["List"].Last() + H["List"].Length + H["List"].Contains("x"))"#, "y2True"),
    (r#"(H.GetValueOrDefault("A") == "hello world")"#, "False"),
    (r#"(H["A"][0].Equals("hello world", StringComparison.OrdinalIgnoreCase))"#, "True"),
    (r#"(H["A"].First().ToUpper().Replace("L", "_").Substring(1, 4))"#, "E__O"),
    (r#"(H["A"][0].Split(' ')[1].ToLower().StartsWith("wo"))"#, "True"),
    (r#"(H["A"][0].Substring(40))"#, THROWS),
    (r#"(string.IsNullOrEmpty(H.GetValueOrDefault("missing")))"#, "True"),
    (r#"(Regex.IsMatch(H["A"][0], @"^\w+ W"))"#, "True"),
    (r#"(H.GetValueOrDefault("Empty", "none").Length + "" + H.ContainsKey("Empty"))"#, "0True"),
    (r#"(Q["list"][0])"#, "é,y"),
    (r#"(Regex.IsMatch(Q["list"][0], @"^\W"))"#, THROWS),
    (r#"(Q.GetValueOrDefault("q", "none"))"#, "1,2"),
    (r#"(Q.GetValueOrDefault("missing", "none"))"#, "none"),
    (r#"($"{Q.ContainsKey("flag")} {Q.ContainsKey("missing")}")"#, "True False"),
    (r#"(int.Parse(Q["q"][1]) * 3 - (4 - 1) >= 3 ? "big" : "small")"#, "big"),
    (r#"(int.Parse(H["A"][0]))"#, THROWS),
    (r#"(context.Request.MatchedParameters["id"])"#, "Item"),
    (r#"(context.Request.MatchedParameters.GetValueOrDefault("other", "none"))"#, "none"),
    (r#"((string)V["my-text"] + ((int)V["number"] + 1))"#, "5 & 6"),
    (r#"(V.GetValueOrDefault<bool>("missing") || V.ContainsKey("missing"))"#, "False"),
    (r#"((string)V["missing"])"#, THROWS),
    (
        r#"(string.Format("{0} {1}", context.Request.Method, context.Request.IpAddress))"#,
        "GET 127.0.0.1",
    ),
    (r#"(context.Operation.Id + context.Request.OriginalUrl.Host)"#, "getgateway.test"),
    (r#"(context.Subscription?.Id ?? "none")"#, "none"),
    (r#"(context.Subscription.Id)"#, THROWS),
    (r#"(new[] {"GET", "HEAD"}.Contains(context.Request.Method))"#, "True"),
    (r#"(context.RequestId.ToString() == context.RequestId.ToString())"#, "True"),
    (r#"(Guid.NewGuid().ToString().Length)"#, "36"),
    (r#"("\" + api + \"" + context.Request.Method)"#, r#"" + api + "GET"#),
    (
        r#"{ var a = "no"; if (context.Request.Method == "GET") { a = "yes"; } /* } */ return a; }"#,
        "yes",
    ),
    (r#"(int.TryParse(Q["q"][1], out var n) ? Math.Max(n, 1) + Math.Min(n, 1) : -1)"#, "3"),
    (
        r#"{ int n = 7; if (!int.TryParse(H["A"][0], out n)) { return "no " + n; } return "yes"; }"#,
        "no 0",
    ),
    (r#"(int.TryParse("2147483648" + Q["flag"][0], out int n))"#, "False"),
    (
        r#"{ string[] all; return H.TryGetValue("List", out all) && all != null ? all[1] : "none"; }"#,
        "y",
    ),
    (r#"(context.Request.Url.Path + " " + context.Operation.UrlTemplate)"#, "/v1/Item /{id}"),
    (r#"(context.Request.OriginalUrl.Path.Substring(context.Api.Path.Length))"#, "/Item"),
    (r#"(Regex.IsMatch(H["A"][0], "^hello", RegexOptions.IgnoreCase))"#, "True"),
    (r#"(context.User?.Id ?? "nobody")"#, "nobody"),
    (r#"(context.User.Id)"#, THROWS),
    (r#"(H.GetValueOrDefault("Token", "").AsJwt()?.Subject)"#, "7"),
    (r#"(H["Token"][0].AsJwt().Claims.GetValueOrDefault("o", "none"))"#, r#"{"a":1}"#),
    (r#"(H.GetValueOrDefault("A").AsJwt()?.Subject ?? "no token")"#, "no token"),
    (r#"(H.GetValueOrDefault("missing").AsJwt().Subject)"#, THROWS),
    (r#"(context.Request.HasBody || context.Request.Body != null)"#, "False"),
    (r#"{ var unused = H["missing"][0]; return "a"; }"#, THROWS),
];

#[test]
fn each_form_gives_what_csharp_gives() {
    let export = Export::new();
    let variables = r#"<set-variable name="my-text" value="@("5 & ")" /><set-variable name="number" value="@(5)" />"#;
    for (at, (code, _)) in CASES.iter().enumerate() {
        let long = [
            ("H", "context.Request.Headers"),
            ("Q", "context.Request.Url.Query"),
            ("V", "context.Variables"),
        ];
        let code = long.iter().fold(format!("@{code}"), |code, (short, long)| {
            code.replace(&format!("{short}."), &format!("{long}."))
                .replace(&format!("{short}["), &format!("{long}["))
        });
        export.api(&format!("a{at}"), &format!("{variables}{}", header("X-Value", &code)));
    }
    let served = export.serve();
    for (at, (code, expected)) in CASES.iter().enumerate() {
        let response = served.dev.get(
            &format!("/a{at}/Item?q=1&q=2&flag&list=%C3%A9,y"),
            &["A: Hello World", "List: x,y", "Empty:", TOKEN],
        );
        match (&served.export.backend.take()[..], *expected) {
            ([], THROWS) => assert_eq!(response.status, 500, "{code}"),
            ([seen], _) => assert_eq!(
                (seen.header("x-value"), &*seen.target),
                (Some(*expected), "/v1/Item?q=1&q=2&flag&list=%C3%A9,y"),
                "{code}"
            ),
            _ => panic!("{code}: {response:?}"),
        }
    }
}

#[test]
fn the_first_branch_that_holds_is_chosen_once() {
    let export = Export::new();
    let is = |value| {
        format!(r#"@(context.Request.Headers.GetValueOrDefault("A", "").StartsWith("{value}"))"#)
    };
    let policy = format!(
        r#"<choose>
          <when condition="{}"><set-header name="A"><value>b</value></set-header>{}</when>
          <when condition="{}">{}<choose><when condition="{}">{}</when></choose></when>
          <otherwise>{}</otherwise>
        </choose>"#,
        is("a"),
        header("Ran", "first"),
        is("b"),
        header("Ran", "second"),
        is("bc"),
        header("Ran", "inner"),
        header("Ran", "otherwise"),
    );
    export.api("a", &policy);
    let served = export.serve();
    for (sent, ran) in
        [("a", "first"), ("b", "second"), ("bc", "second, inner"), ("c", "otherwise")]
    {
        assert_eq!(served.sent("/a", &[&format!("A: {sent}")]).header("ran"), Some(ran));
    }
}
