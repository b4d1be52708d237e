//! Against PostgreSQL.

use std::fs;

use serde_json::json;
use tokio_postgres::{NoTls, SimpleQueryMessage};

use super::*;
use crate::service::{Service, block_on};

fn postgres() -> Service {
    let mut service = Service::unprivileged();
    service.home.write("password", "p@ss");
    service
        .run("initdb", "-D data -U me --pwfile password -A scram-sha-256 -E UTF8 --no-locale -N");
    let args = format!(
        "-D data -h 127.0.0.1 -p {} --unix_socket_directories= --fsync=off --shared_buffers=16MB \
         --dynamic_shared_memory_type=mmap -l --ssl_cert_file=../cert.pem --ssl_key_file=../key.pem",
        service.port
    );
    service.start("postgres", &args);
    eventually("PostgreSQL", || query(&service, "").ok());
    service
}

fn url(service: &Service) -> String {
    format!("postgres://me:p%40ss@127.0.0.1:{}/postgres", service.port)
}

fn sink(service: &Service, parameters: &str, more: &str) -> String {
    format!("type = 'postgres'\nurl = '{}{parameters}'\n{more}", url(service))
}

/// Its first column is JSON.
fn query(service: &Service, sql: &str) -> Result<Vec<Value>, tokio_postgres::Error> {
    block_on(async {
        let (client, connection) = tokio_postgres::connect(&url(service), NoTls).await?;
        tokio::spawn(connection);
        let rows =
            client.simple_query(sql).await?.into_iter().filter_map(|message| match message {
                SimpleQueryMessage::Row(row) => serde_json::from_str(row.get(0)?).ok(),
                _ => None,
            });
        Ok(rows.collect())
    })
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_database_that_is_killed_under_load_stores_each_event_once_and_in_order() {
    let mut database = postgres();
    let site = Site::new(&config(&sink(&database, "", "")));
    let server = site.serve();
    let first_bookmarks = fs::read(site.path("data/sinks.json")).unwrap();
    let ledger = database.kill_under_load(&server, Service::restart);
    let events = || query(&database, "SELECT event FROM burstline_events ORDER BY seq").unwrap();
    let confirmed = audit(&site, &ledger, events).confirmed;

    drop(server);
    site.write("data/sinks.json", first_bookmarks);
    await_delivered(&site.serve(), confirmed);
    assert!(audit(&site, &ledger, events).is_clean());
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn rows_arrive_over_tls_with_typed_columns_unless_they_cannot_be_stored() {
    let database = postgres();
    let check = |sink: String| Site::new(&config(&sink)).run(&["check", "--connect"]);
    check(sink(&database, "?sslmode=verify-full", "")).fails("UnknownIssuer");
    check(sink(&database, "", "password = 'other'")).fails("password authentication failed");
    check(sink(&database, "", "table = 'nowhere.sbd'")).fails("schema \"nowhere\" does not exist");
    let secure = format!("table = 'public.user'\n{}", database.ca_file());
    let site = Site::new(&decoded(&sink(&database, "?application_name=x", &secure)));
    assert!(site.run(&["check", "--connect"]).ok().contains("can be created"));
    assert!(query(&database, "TABLE public.user").is_err());

    let server = site.serve();
    send_hostile(&server);
    let storable = HOSTILE.replace('\0', "");
    send_text(&server, 1, &storable);
    await_delivered(&server, 2);
    let sql = "SELECT json_build_array(imei, type, session_status, session_time = to_timestamp(1767607198),
               encode(payload, 'hex'), records#>'{0,data,text}') FROM public.user ORDER BY seq";
    let rows = query(&database, sql).unwrap();
    assert_eq!(rows[0], json!(["300234990000001", "mo", 0, true, hex::encode(HOSTILE), null]));
    assert_eq!(rows[1][5], storable);
    let letter = &await_letters(&server, 1)[0];
    assert_eq!(letter["event"]["records"][0]["data"]["text"], HOSTILE);
    assert!(letter["reason"].to_string().contains("cannot be converted to text"), "{letter}");
    let sql = "SELECT to_json(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
               WHERE application_name = 'x'";
    assert_eq!(query(&database, sql).unwrap(), [true]);
}
