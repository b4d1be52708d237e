//! Tests of the layouts that spreadsheets and people give a devices file.

use super::*;

const A: &str = "300234010000010";
const B: &str = "300234010000020";

/// The devices, and the warnings as `LINE: TEXT`. `{A}` and `{B}` stand for IMEIs.
fn load(text: &str) -> (Vec<Listed>, Vec<String>) {
    let parsed = parse(&text.replace("{A}", A).replace("{B}", B));
    let (devices, warnings) = parsed.unwrap_or_else(|error| panic!("{text}: {error:?}"));
    let show = |(line, message): Diagnostic| format!("{}: {message}", line.unwrap_or(0));
    (devices, warnings.into_iter().map(show).collect())
}

fn patterns(devices: &[Listed]) -> Vec<String> {
    devices.iter().map(|device| device.pattern.to_string()).collect()
}

/// Of a file that gives no warning.
fn imeis(text: &str) -> Vec<String> {
    let (devices, warnings) = load(text);
    assert!(warnings.is_empty(), "{text}: {warnings:?}");
    patterns(&devices)
}

#[test]
fn every_common_layout_gives_the_same_devices() {
    for text in [
        "300234010000010\n300234010000020",
        "imei,name\n300234010000010,Alpha\n\n300234010000020,\"Beta; two\"\n,\n",
        "Fleet IMEIs, spring\n\nName;Depth;IMEI\nA, one;1,5;300234010000010\nB;2;300234010000020\n",
        "sep=;\nname;imei\nA;30-023401-000001-0\nB;300234 010 000 020\n",
        "Name,IMEI\nNorth; spare\tone,300234010000010\n#2 buoy,300234010000020\nTotal,600468020000030",
        "300234010000010,a; b\n#300234010000015\n# Old,300234010000016\n300234010000020,c",
        "Fleet IMEIs\nExported 2026-01-05 10:00:00\nA,300234010000010\nB,300234010000020",
        "Alpha\t'300234010000010\nBeta\t=\"300234010000020\"\n",
        "# ours\nsim,imei\n898816931000001,300234010000010.0\n# spare\n898816931000002,300234010000020\n",
    ] {
        assert_eq!(imeis(text), ["300234010000010", "300234010000020"], "{text}");
    }
    assert!(imeis("imei,name\n").is_empty());
}

#[test]
fn a_name_is_optional() {
    let name = |text| load(text).0.remove(0).name;
    assert_eq!(
        name("Customer name;Device name;IMEI\nBay;'Tis 1.0;300234010000010").as_deref(),
        Some("'Tis 1.0")
    );
    assert_eq!(name("7,300234010000010, Alpha").as_deref(), Some("Alpha"));
    assert_eq!(name("imei,site\n300234010000010,Bay"), None);
}

#[test]
fn a_bad_imei_is_named_with_its_line() {
    for (text, line, cause) in [
        ("imei\n3.00234E+14\n", 2, "spreadsheet"),
        ("30023401000001\n300234010000020\n", 1, "14 digits"),
        ("imei\n3002340\n300234010000020\n", 2, "7 digits"),
        ("300234010000010\n\n\n3002340100000O0\n", 4, "'O' is not a digit"),
        ("name,imei\nA,300234010000010\nB,\n", 3, "no IMEI"),
        ("name,imei\nA,\nB,300234010000010\n", 2, "no IMEI"),
        ("imei\nn/a\n300234010000010\n", 2, "'n' is not a digit"),
        ("Name;IMEI\nA;300.234.010.000.010\n", 2, "'.' is not a digit"),
        ("300234010000010 # North\n300234010000020", 1, "'#' is not a digit"),
        ("３００２３４０１０００００１０\n300234010000020", 1, "is not a digit"),
        ("IMEI,Name\n300234010000010,\"North\n300234010000020,South", 2, "not closed"),
        ("IMEI,Name\n300234010000010,\"North\n300234010000020,\"South\n", 2, "not closed"),
        ("2026-01-05 300234010000010\n300234010000020", 1, "23 digits"),
        ("300234010000010,300234010000020", 1, "more than one"),
        ("Name,IMEI\n#North,300234010000010", 2, "take the `#` off"),
    ] {
        let (at, message) = parse(text).unwrap_err();
        assert_eq!(at, Some(line), "{text}");
        assert!(message.contains(cause), "{message}");
    }
    assert!(parse("name\nAlpha\n").unwrap_err().1.contains("no IMEI was found"));
}

#[test]
fn titles_notes_and_invisible_marks_hide_no_device() {
    for text in [
        "Client,IMEI,Name\nTotal,{A},North\nOther,{B},South\nTotal,2,",
        "Total,{A}\nOther,{B}",
        "Device report 2026-01-01 - 2026-01-31\nIMEI,Name\n{A},North\n{B},South",
        "01.01.2026 - 31.01.2026\n{A},North\n{B},South",
        "Export 20260105100000\n{A}\n{B}",
        "Account 8988169310000012345\nIMEI\n{A}\n{B}",
        "Fleet IMEIs,\nNorth,{A}\nSouth,{B}",
        "Fleet IMEIs,,\nSpring,,\n1,North,{A}\n2,South,{B}",
        "IMEI,Note\n{A},\"On loan\n2026-01-01 - 2026-03-31\"\n{B},",
        "IMEI\n\u{202a}{A}\u{202c}\n300234\u{200e}010000020",
        "IMEI,Name\n{A},North\nIMEI,Name\n{B},South",
    ] {
        assert_eq!(imeis(text), [A, B], "{text}");
    }
    assert_eq!(imeis("{A},North\n{A},North"), [A, A]);
    assert_eq!(imeis("IMEI\n30023401*"), ["30023401*"]);
}

#[test]
fn a_name_is_read_as_it_was_meant() {
    for (text, expected) in [
        ("Company Name,IMEI,Device Name\nAcme,{A},North", "North"),
        ("Project name,IMEI,Buoy name\nDrift,{A},North", "North"),
        ("IMEI,Name\n{A},North\u{a0}buoy\0", "North buoy"),
        ("IMEI;Name\n{A},00;North", "North"),
        ("Fleet IMEIs,\n{A},\u{202a}North\u{202c}", "North"),
        ("IMEI, Name\n{A}, \"North, spare\"", "North, spare"),
        ("Note, Name, IMEI\nx, \"The \"\"old\"\", one\" , {A}", "The \"old\", one"),
        ("IMEI, Name\n{A}, \"Big\" buoy, \"x\"", "\"Big\" buoy"),
        ("IMEI, Name\n{A}, \"", "\""),
    ] {
        let (devices, warnings) = load(text);
        assert_eq!((devices[0].name.as_deref(), warnings), (Some(expected), vec![]), "{text}");
        assert_eq!(patterns(&devices), [A]);
    }
}

#[test]
fn what_can_be_read_in_two_ways_gives_a_warning() {
    let round = "300234010000000";
    for (text, claimed, warning) in [
        ("IMEI,Name,,IMEI,Name\n{A},North,,{B},South", &[A][..], "2: 300234010000020 in column 4"),
        ("Old IMEI,New IMEI\n{A},{B}", &[A], "2: 300234010000020 in column 2"),
        ("IMEI,Spare\n{A},{B}", &[A], "2: 300234010000020 in column 2"),
        (
            "IMEI,Name\n300234010000000,North\n300234010000000,South",
            &[round, round],
            "3: 300234010000000 is on line 2 too; a spreadsheet",
        ),
        ("300234000000000", &["300234000000000"], "1: 300234000000000 ends in nine zeros"),
        ("{A},North\n{A},South", &[A, A], "2: 300234010000010 is on line 1 too, as `North`"),
        ("IMEI,Name\n{A},North *\n*,on loan", &[A], "3: this row is skipped as a footnote"),
        ("IMEI,Name\n{A}*,North\n* on loan", &[A], "3: this row is skipped as a footnote"),
        ("IMEI,Name\n{A},North\n*,the rest", &[A, "*"], "3: `*` claims every"),
        ("Client,IMEI\nOther,{A}\nTotal,30023401000002", &[A], "3: this row is skipped as a total"),
        ("Name,IMEI\nNorth,{A}\nSouth,IMEI to follow", &[A], "3: this row has no IMEI"),
        ("IMEI,Note\n{A},\"Replaces\n{B}\"", &[A], "2: a quoted cell runs over several lines"),
        ("Site name,Ship name,IMEI\nBay,Fram,{A}", &[A], "2: names are read from the column `site"),
    ] {
        let (devices, warnings) = load(text);
        assert_eq!(patterns(&devices), claimed, "{text}");
        assert!(warnings.len() == 1 && warnings[0].starts_with(warning), "{text}: {warnings:?}");
    }
}

#[test]
fn warnings_beyond_ten_are_counted() {
    let warnings = load(&format!("Old IMEI,New IMEI\n{}", "{A},{B}\n".repeat(25))).1;
    assert_eq!(warnings[10..], ["0: and 15 more warnings"]);
}

#[test]
fn a_guessed_encoding_gives_a_warning_if_a_name_depends_on_it() {
    let warnings = |row: &[u8]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, [b"IMEI,Name,Note\n", A.as_bytes(), row].concat()).unwrap();
        read(file.path()).unwrap().warnings
    };
    assert!(warnings(b",\xc1\xf3\xe9 1,")[0].message.contains("`Áóé 1` are read as Windows-1252"));
    assert!(warnings(b",North,\xc1\xf3\xe9").is_empty());
    assert!(warnings(",Буй 1,".as_bytes()).is_empty());
}

#[test]
fn a_file_with_no_text_in_any_cell_is_blank() {
    let is_blank = |text: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read(file.path()).unwrap().is_blank
    };
    for text in [
        "",
        "\u{feff};;\r\n;;\r\n",
        ",,\n;;",
        "\"\",\" \"\n",
        "|\t|",
        "#N/A\n#REF!,#REF!",
        "\u{200b}\0\0\0",
    ] {
        assert!(is_blank(text), "{text:?}");
    }
    for text in ["IMEI;;\r\n;;\r\n", "# none yet\n", A] {
        assert!(!is_blank(text), "{text:?}");
    }
}

#[test]
fn the_error_for_a_note_says_how_to_make_it_a_comment() {
    let has_hint = |text: String| parse(&text).unwrap_err().1.contains("start it with `# `");
    for device in [format!("IMEI,Name\n{A},North (1)"), format!("Name,IMEI\nNorth (1),{A}")] {
        assert!(has_hint(format!("{device}\n(1) on loan")));
        assert_eq!(imeis(&format!("{device}\n# (1) on loan")), [A]);
    }
    assert!(!has_hint(format!("{A}\n3002340100000O0")));
}

#[test]
fn a_failed_formula_gives_a_warning() {
    let (devices, warnings) = load("IMEI,Name\n{A},North\n#N/A,South\n");
    assert_eq!(patterns(&devices), [A]);
    assert!(warnings[0].starts_with("3: #N/A is a spreadsheet error"), "{warnings:?}");
}
