//! `return-response` and `mock-response`.

use super::translation::{Example, PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{Value, quote};
use crate::secrecy::is_secret_name;
use crate::xml::{Element, is_expression};
use crate::yaml::Yaml;

fn status(code: u64) -> Yaml {
    Yaml::map().with_some("status", (code != 200).then_some(code))
}

impl Translation<'_> {
    pub(super) fn return_response(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &[], &["set-status", "set-header", "set-body"])?;
        let (mut code, mut headers, mut body) =
            (200, Vec::<(String, String)>::new(), Value::literal(""));
        for part in &policy.children {
            match part.name.as_str() {
                "set-status" => code = self.number(part, "code")?.unwrap_or(code),
                "set-body" => body = self.body(part)?,
                _ => {
                    let set = self.assignment(part)?;
                    let earlier =
                        headers.iter().position(|(name, _)| name.eq_ignore_ascii_case(&set.name));
                    let value = match (&set.values[..], earlier, set.action) {
                        ([Value { text: Some(text), .. }], None, _)
                        | ([Value { text: Some(text), .. }], _, "Override") => Some(text.clone()),
                        ([], ..) => None,
                        _ => {
                            return Err(policy_error(
                                policy,
                                "works out a header, or sets one twice",
                                "`returnResponse` takes fixed headers. Write one for each value, each with a `when`.",
                            ));
                        }
                    };
                    if is_secret_name(&set.name)
                        && value.as_ref().is_some_and(|value| !value.is_empty())
                    {
                        return Err(secret_in_policy());
                    }
                    earlier.map(|at| headers.remove(at));
                    headers.extend(value.map(|value| (set.name, value)));
                }
            }
        }
        let headers =
            Yaml::Map(headers.into_iter().map(|(name, value)| (name, value.into())).collect());
        let fields = status(code).with_nonempty("headers", headers);
        let fields = match body.text {
            Some(text) => fields.with_nonempty("body", text),
            None => fields.with("bodyExpression", body.cel),
        };
        self.push_policy("returnResponse", fields, Vec::new())
    }

    fn body(&mut self, body: &Element) -> PolicyResult<Value> {
        self.allow_only(body, &["template"], &[])?;
        match self.constant_attribute(body, "template")?.map(|kind| kind.to_lowercase()).as_deref()
        {
            None | Some("none") => self.text(body, &body.text),
            Some("liquid") => self.liquid(body),
            Some(_) => {
                Err(policy_error(body, "has an unknown `template`", "Write a `bodyExpression`."))
            }
        }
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

    pub(super) fn mock_response(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["status-code", "content-type"], &[])?;
        let (code, wanted) = (
            self.number(policy, "status-code")?.unwrap_or(200),
            self.constant_attribute(policy, "content-type")?,
        );
        if self.context.is_in_product {
            return Err(policy_error(
                policy,
                "depends on the operation, which a Product does not know",
                "Write a `returnResponse` in each operation.",
            ));
        }
        let response = |media_type: Option<&String>, body: &str| {
            status(code)
                .with_some("headers", media_type.map(|value| Yaml::of("Content-Type", value)))
                .with_nonempty("body", body)
        };
        for (operation, examples) in self.context.operations.iter().zip(self.examples) {
            let fits = |example: &&Example| {
                example.status == code.to_string()
                    && wanted
                        .as_ref()
                        .is_none_or(|wanted| wanted.eq_ignore_ascii_case(&example.media_type))
            };
            let Some(example) = examples.iter().find(fits) else { continue };
            let body = example.body.as_ref().ok_or_else(|| {
                policy_error(
                    policy,
                    "makes up its answer from a schema",
                    "Write the `body` of a `returnResponse`.",
                )
            })?;
            let fields = response(Some(&example.media_type), body);
            if self.examples.len() == 1 {
                return self.push_policy("returnResponse", fields, Vec::new());
            }
            self.push_policy_if(
                format!("operation == {}", quote(&operation.name)),
                "returnResponse",
                fields,
            )?;
        }
        self.push_policy("returnResponse", response(wanted.as_ref(), ""), Vec::new())
    }
}
