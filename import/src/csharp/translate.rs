//! From the shape of some C# to a [`Value`]. Local variables are written in where they are used.

use std::collections::BTreeMap;

use super::context::AzureContext;
use super::error::Translated;
use super::library;
use super::parse::{Code, Member, Statement, parse};
use super::setting::{Setting, Thing};
use super::value::{Level, Type, Value};

const LONGEST: usize = 4096;
const DEEPEST: usize = 100;
const MOST_STEPS: usize = 20_000;

type Locals = BTreeMap<String, Value>;

pub(crate) struct Translator<'a> {
    azure: AzureContext<'a>,
    steps: usize,
    depth: usize,
}

impl<'a> Translator<'a> {
    pub(crate) fn new(setting: &'a Setting<'a>) -> Self {
        Self { azure: AzureContext { setting, reads: Vec::new() }, steps: 0, depth: 0 }
    }

    /// The parts of the call that the translated expressions read.
    pub(crate) fn into_reads(self) -> Vec<Thing> {
        self.azure.reads
    }

    /// `text` is `@(...)` or `@{...}`.
    pub(crate) fn expression(&mut self, text: &str) -> Translated<Value> {
        let statements = parse(text)?;
        let value = self.run(&statements.iter().collect::<Vec<_>>(), Locals::new())?;
        match &value.of_type {
            Type::Object(path) => Err(format!("`{path}`")),
            _ => Ok(value),
        }
    }

    pub(crate) fn condition(&mut self, text: &str) -> Translated<Value> {
        self.expression(text)?.required(&Type::Bool)
    }

    fn bounded(&mut self, work: impl FnOnce(&mut Self) -> Translated<Value>) -> Translated<Value> {
        self.steps += 1;
        if self.steps > MOST_STEPS || self.depth >= DEEPEST {
            return Err("too much code".into());
        }
        self.depth += 1;
        let value = work(self);
        self.depth -= 1;
        let is_short = |value: &Value| value.cel.len().max(value.is_null().cel.len()) <= LONGEST;
        value.and_then(|value| is_short(&value).then_some(value).ok_or("too much code".into()))
    }

    /// What follows an `if` runs once for each of its branches.
    fn run(&mut self, statements: &[&Statement], mut locals: Locals) -> Translated<Value> {
        let (first, rest) = statements.split_first().ok_or("a block that may not return")?;
        self.bounded(|this| match first {
            Statement::Return(code) => this.value(code, &locals),
            Statement::Set(name, code) => {
                let value = Value { skips_null: false, ..this.value(code, &locals)? };
                if value.cel.contains("uuid()") {
                    return Err("a new `Guid` in a local variable".into());
                }
                locals.insert(name.clone(), value.clone());
                let result = this.run(rest, locals)?;
                if !value.may_throw || result.cel.starts_with(&value.at(Level::Primary)) {
                    return Ok(result);
                }
                // It throws where it is declared, whether or not it is used.
                let worked_out = Value::relation(format!("[{}].size() == 0", value.stored()));
                Ok(result.throw_if(&worked_out.throwing()))
            }
            Statement::If(condition, yes, no) => {
                let condition = this.value(condition, &locals)?.required(&Type::Bool)?;
                let mut branch = |own: &[Statement]| {
                    this.run(
                        &own.iter().chain(rest.iter().copied()).collect::<Vec<_>>(),
                        locals.clone(),
                    )
                };
                match condition.truth() {
                    Some(holds) => branch(if holds { yes } else { no }),
                    None => condition.choose(&branch(yes)?, &branch(no)?),
                }
            }
        })
    }

    fn value(&mut self, code: &Code, locals: &Locals) -> Translated<Value> {
        self.bounded(|this| match code {
            Code::Text(text) => Ok(Value::literal(text)),
            Code::Number(number) => Ok(Value::new(Type::Int, number.to_string())),
            Code::Name(name) => Ok(match name.as_str() {
                "true" | "false" => Value::bool(name == "true"),
                "null" => Value::new(Type::Null, "null"),
                name => locals.get(name).cloned().unwrap_or_else(|| Value::object(name)),
            }),
            Code::List(items) => library::list(&this.values(items, locals)?),
            Code::Group(inner) => Ok(Value { skips_null: false, ..this.value(inner, locals)? }),
            Code::Cast(to, inner) => this.cast(to, inner, locals),
            Code::Unary(sign, inner) => unary(sign, &this.value(inner, locals)?),
            Code::Binary(sign, left, right) => this.binary(sign, left, right, locals),
            Code::Choice(parts) => {
                let [condition, yes, no] = &**parts;
                let condition = this.value(condition, locals)?.required(&Type::Bool)?;
                condition.choose(&this.value(yes, locals)?, &this.value(no, locals)?)
            }
            Code::Member(of, member) => this.member(of, member, None, locals),
        })
    }

    fn values(&mut self, all: &[Code], locals: &Locals) -> Translated<Vec<Value>> {
        all.iter().map(|code| self.value(code, locals)).collect()
    }

    /// A cast converts nothing here. It only says which type a variable is expected to have.
    fn cast(&mut self, to: &str, inner: &Code, locals: &Locals) -> Translated<Value> {
        let value = match inner {
            Code::Member(of, member) => self.member(of, member, Some(to), locals)?,
            Code::Group(inner) => self.cast(to, inner, locals)?,
            _ => self.value(inner, locals)?,
        };
        let fits = to == "object"
            || value.of_type == Type::Null
            || library::named_type(to) == Ok(value.of_type.clone());
        fits.then_some(value).ok_or_else(|| format!("a cast to `{to}`"))
    }

    fn member(
        &mut self,
        of: &Code,
        member: &Member<Code>,
        cast: Option<&str>,
        locals: &Locals,
    ) -> Translated<Value> {
        let (of, arguments) = (self.value(of, locals)?, self.values(&member.arguments, locals)?);
        let of_type = member.of_type.clone().or(cast.filter(|to| *to != "object").map(Into::into));
        let skips_null = member.skips_null || of.skips_null;
        let member = Member { name: member.name.clone(), of_type, arguments, skips_null };
        let value = match &of.of_type {
            Type::Object(path) => self.azure.member(path, &member)?,
            _ if member.name == "AsJwt" => self.azure.token(&of)?,
            _ => library::member(&of.present(), &member)?,
        };
        if !of.may_be_null() {
            Ok(value)
        } else if skips_null || matches!(value.of_type, Type::Object(_)) {
            let null_if = of.is_null().logic(true, &value.is_null());
            Ok(Value { skips_null, ..value.present().null_if(null_if) })
        } else {
            Ok(value.throw_if(&of.is_null()))
        }
    }

    fn binary(
        &mut self,
        sign: &str,
        left: &Code,
        right: &Code,
        locals: &Locals,
    ) -> Translated<Value> {
        let left = self.value(left, locals)?;
        if matches!((sign, left.truth()), ("&&", Some(false)) | ("||", Some(true))) {
            return Ok(left);
        }
        let right = self.value(right, locals)?;
        let level = match sign {
            "&&" | "||" => {
                return Ok(left
                    .required(&Type::Bool)?
                    .logic(sign == "||", &right.required(&Type::Bool)?));
            }
            "??" => return left.or_else(&right),
            "==" => return left.equals(&right),
            "!=" => return Ok(left.equals(&right)?.not()),
            "+" if left.of_type == Type::Text || right.of_type == Type::Text => {
                return left.append(&right);
            }
            "+" | "-" => Level::Sum,
            "*" | "/" | "%" => Level::Product,
            _ => Level::Relation,
        };
        if [&left, &right].iter().any(|side| side.of_type != Type::Int || side.may_be_null()) {
            return Err(format!("`{sign}` on what is no whole number"));
        }
        let value = left.infix(
            sign,
            &right,
            level,
            if level == Level::Relation { Type::Bool } else { Type::Int },
        );
        Ok(if matches!(sign, "/" | "%") { value.throwing() } else { value })
    }
}

fn unary(sign: &str, value: &Value) -> Translated<Value> {
    match (sign, value.number()) {
        ("!", _) => Ok(value.required(&Type::Bool)?.not()),
        (_, Some(number)) => {
            Ok(Value { level: Level::Product, ..Value::new(Type::Int, (-number).to_string()) })
        }
        _ => Ok(Value::new(Type::Int, "0").infix(
            "-",
            &value.required(&Type::Int)?,
            Level::Sum,
            Type::Int,
        )),
    }
}
