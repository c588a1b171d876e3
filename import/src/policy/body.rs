//! The policies that change a body: `set-body`, `find-and-replace`, `redirect-content-urls`, the
//! conversions and `jsonp`.

use super::step::{Condition, Stage, refusal};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, Change, Translator, Value, quote};
use crate::xml::{Element, is_expression};
use crate::yaml::Yaml;

const JSON_NOTE: &str = "JSON is written with no indentation, with dates as they came, and with a new object's keys sorted.";
const CALLBACK: &str = r"^[A-Za-z_$][\w$]*(\.[A-Za-z_$][\w$]*)*$";

/// The fields `body` or `bodyExpression`.
pub(super) fn body_fields(body: Value) -> Yaml {
    match body.text {
        Some(text) => Yaml::of("body", text),
        None => Yaml::of("bodyExpression", body.cel),
    }
}

fn edit_fields(changes: &[Change]) -> Yaml {
    let pointer = |path: &[String]| -> String {
        path.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect()
    };
    let removed =
        changes.iter().filter(|(_, value)| value.is_none()).map(|(path, _)| pointer(path));
    let set = changes.iter().filter_map(|(path, value)| {
        Some(Yaml::of("path", pointer(path)).with("expression", value.as_ref()?.cel_or_null()))
    });
    Yaml::map()
        .with_nonempty("remove", Vec::from_iter(removed))
        .with_nonempty("set", Vec::from_iter(set))
}

impl Translation<'_> {
    /// Whose body this section changes, and CEL for that message's `Content-Type`.
    fn message(&self) -> (&'static str, CallField, &'static str) {
        match self.stage {
            Stage::Inbound | Stage::Backend => {
                ("request", CallField::Body, r#"header("Content-Type")"#)
            }
            _ => ("response", CallField::ResponseBody, r#"responseHeader("Content-Type")"#),
        }
    }

    fn change_body(&mut self, kind: &'static str, fields: Yaml) -> PolicyResult {
        self.push_policy(kind, fields, vec![self.message().1])
    }

    /// The text that a `set-body` gives.
    pub(super) fn body(&mut self, body: &Element) -> PolicyResult<Value> {
        self.allow_only(body, &["template", "xsi-nil", "parse-date"], &[]);
        let value = match self
            .constant_attribute(body, "template")?
            .map(|kind| kind.to_lowercase())
            .as_deref()
        {
            None | Some("none") => self.text(body, &body.text)?,
            Some("liquid") => self.liquid(body)?,
            Some(_) => {
                return Err(policy_error(
                    body,
                    "has an unknown `template`",
                    "Write a `bodyExpression`.",
                ));
            }
        };
        if value.cel.contains("json.encode") {
            self.note(JSON_NOTE);
        }
        Ok(value)
    }

    pub(super) fn set_body(&mut self, policy: &Element) -> PolicyResult {
        let code = self.resources.named_values.substitute(&policy.text, true)?;
        if is_expression(&code) && policy.attributes.iter().all(|(name, _)| name == "id") {
            let mut translator = Translator::new(&self.context);
            if let Ok((number, edits)) = translator.edits(self.message().0, code.trim()) {
                let found = translator.finish();
                self.take_over(found);
                return self.edit_json(&number, &edits);
            }
        }
        let body = self.body(policy)?;
        self.replace_body(body_fields(body))
    }

    /// `number` says which of `edits` to make, from 1.
    fn edit_json(&mut self, number: &Value, edits: &[Vec<Change>]) -> PolicyResult {
        if edits.iter().any(|changes| !changes.is_empty()) {
            self.note(JSON_NOTE);
        }
        let mut conditions = None;
        if number.number().is_none() {
            let (name, reads) = (self.branch_variable(), self.reads.clone());
            self.set_number(&name, number.cel.clone())?;
            (self.reads, conditions) = (reads, Some(format!("vars.{name}")));
        }
        for (at, changes) in edits.iter().enumerate().filter(|(_, changes)| !changes.is_empty()) {
            let number = (at + 1).to_string();
            let condition = conditions.clone().map(|variable| Condition::Equals(variable, number));
            self.only_if(condition, |this| this.change_body("editJson", edit_fields(changes)))?;
        }
        Ok(())
    }

    /// Azure keeps the media type. keygate does that only for a type that a policy has set.
    fn replace_body(&mut self, fields: Yaml) -> PolicyResult {
        let is_labelled = self.section.after.iter().any(|step| {
            step.kind() == Some("setHeader")
                && step.text("name").eq_ignore_ascii_case("content-type")
                && step.field("existsAction").is_none()
                && self.when.starts_with(&step.when)
        });
        if !is_labelled {
            let (own, reads) = (self.message().2, std::mem::take(&mut self.reads));
            let kept = format!(
                r#"{own}.split(";")[0] + ({own}.contains("charset") ? "; charset=utf-8" : "")"#
            );
            let label = Yaml::of("name", "Content-Type").with("expression", kept);
            self.push_policy_if(format!(r#"{own} != """#), "setHeader", label)?;
            self.reads = reads;
        }
        self.change_body("setBody", fields)
    }

    pub(super) fn find_and_replace(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["from", "to"], &[]);
        let [from, to] = ["from", "to"].map(|name| policy.attribute(name).unwrap_or_default());
        let (from, to) = (self.text(policy, from)?, self.text(policy, to)?);
        match (&from.text, &to.text) {
            (Some(from), Some(to)) if self.stage != Stage::OnError => {
                self.change_body("replaceInBody", Yaml::of("from", from).with("to", to))
            }
            _ => {
                self.note("A `find-and-replace` with an expression needs the whole body, as text.");
                let cel = format!("{}.body.replace({}, {})", self.message().0, from.cel, to.cel);
                let is_sought =
                    from.text.is_none().then(|| Condition::Cel(format!(r#"({}) != """#, from.cel)));
                self.only_if(is_sought, |this| this.replace_body(Yaml::of("bodyExpression", cel)))
            }
        }
    }

    pub(super) fn redirect_content_urls(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &[], &[]);
        self.change_body("rewriteBackendUrls", Yaml::map())
    }

    /// `json-to-xml` and `xml-to-json`.
    pub(super) fn convert_body(&mut self, policy: &Element) -> PolicyResult {
        let (from, to, name) = if policy.name == "json-to-xml" {
            ("json", "xml", "Xml")
        } else {
            ("xml", "json", "Json")
        };
        let lists = ["always-array-child-elements", "always-array-children"];
        self.allow_only(
            policy,
            &[&["apply", "consider-accept-header", "parse-date", "kind"][..], &lists].concat(),
            &[],
        );
        for attribute in lists {
            self.refuse_flag(
                policy,
                attribute,
                true,
                "One child alone is no list here. Decide whether clients can take that.",
            )?;
        }
        self.required_attribute(policy, "apply")?;
        let mut conditions = Vec::new();
        let by_type = format!("content-type-{from}");
        if self.choice(policy, "apply", &["always", &by_type])? == Some(1) {
            conditions.push(format!(r#"{}.lower().contains("{from}")"#, self.message().2));
        }
        if self.flag(policy, "consider-accept-header")? != Some(false) {
            self.reads.push(CallField::Header("accept".into()));
            conditions.push(format!(r#"header("Accept").lower().contains("{to}")"#));
        }
        self.choice(policy, "kind", &["direct", "javascript-friendly"])?;
        self.note(format!(
            "Microsoft does not specify what `{}` writes, so names, lists and nulls may differ. Compare a real body.",
            policy.name
        ));
        let condition = (!conditions.is_empty()).then(|| Condition::Cel(conditions.join(" && ")));
        self.only_if(condition, |this| this.change_body("convertBody", Yaml::of("to", name)))
    }

    pub(super) fn jsonp(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["callback-parameter-name"], &[]);
        let name = self.required_attribute(policy, "callback-parameter-name")?;
        let (is_asked, callback) =
            (format!("hasQuery({})", quote(&name)), format!("query({})", quote(&name)));
        self.note("Microsoft does not specify what `jsonp` writes. Here it is `NAME(BODY)`, as `application/javascript`.");
        self.reads.push(CallField::Query(name.to_lowercase()));
        let is_invalid = format!("{is_asked} && !{callback}.matches({})", quote(CALLBACK));
        self.push_policy_if(
            is_invalid,
            "returnResponse",
            refusal(400, "The callback is no JavaScript identifier."),
        )?;
        self.only_if(Some(Condition::Cel(is_asked)), |this| {
            let wrapped = format!(r#"{callback} + "(" + response.body + ")""#);
            this.change_body("setBody", Yaml::of("bodyExpression", wrapped))?;
            let label = Yaml::of("name", "Content-Type")
                .with("values", vec!["application/javascript; charset=utf-8"]);
            this.push_policy(
                "setHeader",
                label,
                vec![CallField::ResponseHeader("content-type".into())],
            )
        })
    }

    /// Translates a Liquid template that only prints variables.
    fn liquid(&mut self, body: &Element) -> PolicyResult<Value> {
        let unknown = || {
            policy_error(
                body,
                "is a Liquid template that does more than print variables",
                "Write a `bodyExpression`.",
            )
        };
        let text = self.resources.named_values.substitute(&body.text, true)?;
        // Azure may evaluate a template that is a C# expression, so it cannot be copied as text.
        if is_expression(&text) || text.contains("{%") || text.matches("{{").count() > 64 {
            return Err(unknown());
        }
        let mut pieces = text.split("{{");
        let mut joined = Value::literal(pieces.next().unwrap_or_default());
        for piece in pieces {
            let (inner, after) = piece.split_once("}}").ok_or_else(unknown)?;
            let name = inner.trim().strip_prefix("context.Variables").ok_or_else(unknown)?;
            let name =
                name.strip_prefix('.').or_else(|| name.strip_prefix("[\"")?.strip_suffix("\"]"));
            let name = name
                .filter(|name| name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)))
                .ok_or_else(unknown)?;
            let value = self.expression(
                body,
                &format!("@(context.Variables.GetValueOrDefault<string>(\"{name}\"))"),
                false,
            )?;
            joined = joined
                .append(&value)
                .and_then(|joined| joined.append(&Value::literal(after)))
                .map_err(|_| unknown())?;
        }
        Ok(joined)
    }
}
