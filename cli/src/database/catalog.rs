//! The extension's functions as the server describes them, so that we know every argument that it has.

use super::{Problem, Session};
use anyhow::{Context, bail};

const PARAMETERS: &str = "
    SELECT proargnames[place], format_type(proargtypes[place - 1], NULL), pg_get_function_arg_default(oid, place)
    FROM pg_catalog.pg_proc, generate_series(1, pronargs) place
    WHERE pronamespace = 'scheduler'::regnamespace AND proname = $1::name ORDER BY place";

pub struct Parameter {
    pub name: String,
    pub sql_type: String,
    /// An SQL expression. `None` if the argument is required.
    pub default: Option<String>,
}

pub struct Function {
    name: &'static str,
    /// Empty if the server has no such function.
    pub parameters: Vec<Parameter>,
}

impl Function {
    pub async fn load(session: &mut Session, name: &'static str) -> Result<Self, Problem> {
        let mut parameters = Vec::new();
        for row in session.query(PARAMETERS, &[Some(name)]).await? {
            parameters.push(Parameter {
                name: row.try_get(0)?,
                sql_type: row.try_get(1)?,
                default: row.try_get(2)?,
            });
        }
        Ok(Self { name, parameters })
    }

    pub fn parameter(&self, name: &str) -> anyhow::Result<&Parameter> {
        self.parameters.iter().find(|parameter| parameter.name == name).with_context(|| {
            let known: Vec<_> = self.parameters.iter().map(|parameter| parameter.name.as_str()).collect();
            format!("{} has no argument {name:?}: it takes {}", self.name, known.join(", "))
        })
    }

    pub fn call(&self) -> Call<'_> {
        Call { function: self, arguments: Vec::new() }
    }
}

/// A call with named arguments. Only the catalog's words become SQL.
pub struct Call<'a> {
    function: &'a Function,
    arguments: Vec<(&'a Parameter, String)>,
}

impl Call<'_> {
    pub fn set(&mut self, name: &str, value: &str) -> anyhow::Result<()> {
        if self.arguments.iter().any(|(parameter, _)| parameter.name == name) {
            bail!("{name} is given twice");
        }
        self.arguments.push((self.function.parameter(name)?, value.into()));
        Ok(())
    }

    /// The call, with `more` as further arguments. It reads `values` from `$1` on.
    pub fn sql(&self, more: &[&str]) -> String {
        let named = |(number, (parameter, _)): (usize, &(&Parameter, _))| {
            format!("\"{}\" => ${number}::{}", parameter.name, parameter.sql_type)
        };
        let arguments: Vec<_> =
            (1..).zip(&self.arguments).map(named).chain(more.iter().map(|text| text.to_string())).collect();
        format!("scheduler.{}({})", self.function.name, arguments.join(", "))
    }

    pub fn values(&self) -> Vec<Option<&str>> {
        self.arguments.iter().map(|(_, value)| Some(value.as_str())).collect()
    }

    pub async fn run(&self, session: &mut Session) -> Result<Option<String>, Problem> {
        session.text(&format!("SELECT {}", self.sql(&[])), &self.values()).await
    }
}
