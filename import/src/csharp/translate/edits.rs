//! Follows the changes that C# code makes to a JSON object.

use super::{Locals, Translator, bare, root_name};
use crate::csharp::error::Translated;
use crate::csharp::json;
use crate::csharp::parse::Expr;
use crate::csharp::value::{Change, Type, Value};

impl<'a> Translator<'a> {
    /// For code that returns the body of `owner` with changes: an expression for a number from 1,
    /// and the changes for each number.
    pub(crate) fn edits(
        &mut self,
        owner: &'a str,
        text: &str,
    ) -> Translated<(Value, Vec<Vec<Change>>)> {
        self.edits = Some((owner, Vec::new()));
        let number = self.expression(text)?;
        Ok((number, self.edits.take().unwrap_or_default().1))
    }

    pub(super) fn returned(&mut self, value: Value) -> Translated<Value> {
        let Some((owner, all)) = &mut self.edits else { return Ok(value) };
        let changes = value
            .changes
            .as_ref()
            .filter(|own| own.body.as_deref() == Some(owner) && value.of_type != Type::Json);
        all.push(
            changes
                .ok_or("a body that it changes in one case, and replaces in another")?
                .list
                .clone(),
        );
        Ok(Value::int(all.len().try_into().unwrap_or(0)))
    }

    /// Applies `Add`, `Remove` or an assignment to a local object. Returns when that throws.
    pub(super) fn change(
        &mut self,
        target: &Expr,
        value: Option<Value>,
        locals: &mut Locals,
    ) -> Translated<Value> {
        const UNKNOWN: &str = "a statement that has no translation";
        let (mut members, mut root) = (Vec::new(), target);
        while let Expr::Member(receiver, member) = bare(root) {
            let arguments = match &member.arguments[..] {
                [Expr::New(class, field)] if class == "JProperty" => field,
                other => other,
            };
            members.insert(0, (member, self.values(arguments, locals)?));
            root = receiver;
        }
        let name = root_name(root);
        let object = locals.get(name).filter(|_| !self.shared.contains(name)).ok_or(UNKNOWN)?;
        let (last, arguments) = members.pop().ok_or(UNKNOWN)?;
        let key =
            |arguments: &[Value]| arguments.first().and_then(|key| key.text.clone()).ok_or(UNKNOWN);
        let (key, value, throws_if_there) = match (&*last.name, &arguments[..], value) {
            ("[]", [_], Some(value)) => (key(&arguments)?, Some(value), None),
            ("Add", [_, value], None) => (key(&arguments)?, Some(value.clone()), Some(true)),
            ("Remove", [_], None) => (key(&arguments)?, None, None),
            ("Remove", [], None) => {
                let (_, arguments) =
                    members.pop().filter(|(own, _)| own.name == "Property").ok_or(UNKNOWN)?;
                (key(&arguments)?, None, (!last.skips_null).then_some(false))
            }
            _ => return Err(UNKNOWN.into()),
        };
        let (mut path, mut parent, mut throws) = (Vec::new(), object.clone(), Value::bool(false));
        for (member, arguments) in members {
            let ("[]", [Value { text: Some(key), .. }]) = (&*member.name, &arguments[..]) else {
                return Err(UNKNOWN.into());
            };
            parent = json::get(&parent.non_null(), key)?;
            throws = throws.logic(true, &parent.is_null());
            path.push(key.clone());
        }
        if let Some(is_there) = throws_if_there {
            let is_missing = json::get(&parent.non_null(), &key)?.is_null();
            throws = throws.logic(true, &if is_there { is_missing.not() } else { is_missing });
        }
        path.push(key);
        locals.insert(name.into(), json::changed(object, (path, value))?);
        Ok(throws)
    }
}
