//! `return-response`, `mock-response` and `set-status`.

use super::body::body_fields;
use super::translation::{Example, PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{CallField, Type, Value, Variable, quote, variable_name};
use crate::secrecy::is_secret_name;
use crate::xml::Element;
use crate::yaml::Yaml;

type Headers = Vec<(String, Value)>;

fn status(code: u64) -> Yaml {
    Yaml::map().with_some("status", (code != 200).then_some(code))
}

impl Translation<'_> {
    pub(super) fn set_status(&mut self, policy: &Element) -> PolicyResult {
        match self.status_code(policy)? {
            code if code.cel == "response.status" => Ok(()),
            code => {
                let computed = || {
                    policy_error(
                        policy,
                        "works out its `code` for each call",
                        "Write one policy for each value, each with a `when`.",
                    )
                };
                let code = code.number().ok_or_else(computed)?.unsigned_abs();
                self.push_policy("setStatus", Yaml::of("status", code), vec![CallField::Status])
            }
        }
    }

    fn status_code(&mut self, policy: &Element) -> PolicyResult<Value> {
        self.allow_only(policy, &["code", "reason"], &[]);
        let code = self.value(policy, policy.attribute("code").unwrap_or_default().trim())?;
        if code.of_type == Type::Int && !code.may_be_null() {
            return Ok(code);
        }
        let code = self.number(policy, "code")?.and_then(|code| code.try_into().ok());
        code.map(Value::int)
            .ok_or_else(|| policy_error(policy, "has no `code`", "Mend it, and import again."))
    }

    /// The status, headers and body that a `return-response` starts from.
    fn starting_response(&mut self, policy: &Element) -> PolicyResult<(Value, Headers, Value)> {
        let name = self.constant_attribute(policy, "response-variable-name")?;
        let Some(name) =
            name.clone().filter(|name| self.context.variables.contains_key(&variable_name(name)))
        else {
            // If another scope sets it after all, this read is found to differ.
            self.reads.extend(
                name.map(|name| CallField::Variable(variable_name(&name), Variable::default())),
            );
            return Ok((Value::int(200), Vec::new(), Value::literal("")));
        };
        self.note("Of a call-out's headers, `return-response` passes on only `Content-Type`.");
        let mut read = |member: &str| {
            self.expression(
                policy,
                &format!("@(((IResponse)context.Variables[{}]).{member})", quote(&name)),
                false,
            )
        };
        let media_type = read(r#"Headers.GetValueOrDefault("Content-Type", "text/plain")"#)?;
        Ok((
            read("StatusCode")?,
            vec![("Content-Type".into(), media_type)],
            read("Body.As<string>(true)")?,
        ))
    }

    pub(super) fn return_response(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(
            policy,
            &["response-variable-name"],
            &["set-status", "set-header", "set-body"],
        );
        let (mut code, mut headers, mut body) = self.starting_response(policy)?;
        for part in &policy.children {
            let outcome = match part.name.as_str() {
                "set-status" => self.status_code(part).map(|own| code = own),
                "set-body" => self.body(part).map(|own| body = own),
                "set-header" => self.response_header(part, &mut headers),
                _ => Ok(()),
            };
            outcome.unwrap_or_else(|error| self.report(error));
        }
        let (mut fixed, mut computed) = (Yaml::map(), Yaml::map());
        for (name, value) in headers {
            match value.text {
                Some(text) => fixed = fixed.with(&name, text),
                None => computed = computed.with(&name, value.cel),
            }
        }
        let body = if body.text.as_deref() == Some("") { Yaml::map() } else { body_fields(body) };
        let code = code
            .number()
            .map_or(Yaml::of("statusExpression", code.cel), |own| status(own.unsigned_abs()));
        let fields =
            code.with_nonempty("headers", fixed).with_nonempty("headerExpressions", computed);
        self.push_policy("returnResponse", fields.and(body), Vec::new())
    }

    fn response_header(&mut self, policy: &Element, headers: &mut Headers) -> PolicyResult {
        let set = self.assignment(policy)?;
        let earlier = headers.iter().position(|(name, _)| name.eq_ignore_ascii_case(&set.name));
        let value = match (&set.values[..], earlier, set.action) {
            (_, Some(_), "Skip") => return Ok(()),
            ([value], None, _) | ([value], _, "Override") => Some(value.clone()),
            ([], ..) => None,
            _ => {
                return Err(policy_error(
                    policy,
                    "gives a response's header several lines",
                    "`returnResponse` takes one line for each header.",
                ));
            }
        };
        if is_secret_name(&set.name)
            && value.iter().flat_map(|own| &own.text).any(|text| !text.is_empty())
        {
            return Err(secret_in_policy());
        }
        earlier.map(|at| headers.remove(at));
        headers.extend(value.map(|value| (set.name, value)));
        Ok(())
    }

    pub(super) fn mock_response(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["status-code", "content-type"], &[]);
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
