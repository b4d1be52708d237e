//! `burstline mt`

use std::io::{self, Write};

use burstline_core::event::Id;
use burstline_core::text::safe_json;
use burstline_directip::Imei;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::Target;
use super::describe;
use crate::catalog::Pattern;
use crate::pipeline::mt::State;

/// The arguments of `burstline mt`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List messages, newest first
    List(Filter),
    /// Show one message with its attempts and history
    Show { id: Id },
    /// Cancel a message, unless the gateway may already have it
    Cancel { id: Id },
    /// Pause sending; the server still accepts and stores new messages
    Pause(CustomerFilter),
    /// Resume sending
    Resume(CustomerFilter),
}

#[derive(clap::Args, serde::Serialize)]
struct Filter {
    /// Select this device
    #[arg(long, value_parser = Pattern::imei)]
    imei: Option<Imei>,
    /// Select this customer
    #[arg(long)]
    customer: Option<String>,
    /// Select this state
    #[arg(long, value_parser = State::ALL.map(State::name))]
    state: Option<String>,
    /// The most messages to list
    #[arg(long, default_value_t = 20)]
    limit: usize,
}

#[derive(clap::Args)]
struct CustomerFilter {
    /// Apply to this customer only
    #[arg(long)]
    customer: Option<String>,
}

/// Formats the id, the device and the state of a message as one line.
pub fn line(message: &Value) -> String {
    let [id, imei] = ["id", "imei"].map(|key| message[key].as_str().unwrap_or_default());
    format!("{id}  {imei}  {}", describe::mt(message))
}

pub fn run(Args { action, json, target }: Args) -> anyhow::Result<()> {
    let client = target.connect()?;
    let mut out = io::stdout().lock();
    let mut print = |message: &Value| {
        writeln!(out, "{}", if json { safe_json(message) } else { line(message) })
    };
    let switch = |path: &str, customer_filter: CustomerFilter| {
        client.call(
            client
                .request(Method::POST, path)
                .json(&json!({ "customer": customer_filter.customer })),
        )?;
        let status = client.call(client.request(Method::GET, "v1/status"))?;
        let text = match (&status["mt"]["paused"], &status["mt"]["paused_customers"]) {
            _ if json => status["mt"].to_string(),
            (Value::Bool(true), _) => "Dispatch is paused for all customers.".to_owned(),
            (_, Value::Array(names)) if names.is_empty() => {
                "Dispatch runs for all customers.".to_owned()
            }
            (_, names) => format!("Dispatch is paused for {names}."),
        };
        Ok(writeln!(io::stdout(), "{text}")?)
    };
    match action {
        Action::List(filter) => {
            let page = client.call(client.request(Method::GET, "v1/mt").query(&filter))?;
            let messages = describe::items(&page["items"]);
            messages.iter().try_for_each(print)?;
            if page["next"].is_string() {
                eprintln!("There are more; raise --limit, or filter.");
            } else if messages.is_empty() {
                eprintln!("There are no such messages.");
            }
            Ok(())
        }
        Action::Show { id } => {
            let message = client.call(client.request(Method::GET, &format!("v1/mt/{id}")))?;
            let shown = if json { message.to_string() } else { format!("{message:#}") };
            Ok(writeln!(io::stdout(), "{}", safe_json(shown))?)
        }
        Action::Cancel { id } => {
            Ok(print(&client.call(client.request(Method::DELETE, &format!("v1/mt/{id}")))?)?)
        }
        Action::Pause(customer_filter) => switch("v1/mt/pause", customer_filter),
        Action::Resume(customer_filter) => switch("v1/mt/resume", customer_filter),
    }
}
