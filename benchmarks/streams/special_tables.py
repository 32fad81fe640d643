"""Tables for the models' special abilities, and ordinary ones for `fit`.

Each kind has some that are held out. They were fixed before the ability was built, and were first
scored when it was final.
"""

import numpy as np
import pandas as pd

from streams.sets import read
from streams.tables import AS_FILED, IN_VIEW, ROWS, Table, Tables, r, table


def answers(wide: pd.DataFrame, **options) -> Table:
    """Turns a table of people by questions into one with a row for each answer."""
    rows = wide.rename_axis("person").reset_index().melt("person", var_name="question")
    return table(rows, "value", ids="person", **options)


def camps() -> Table:
    """Made-up users who like the items of their own camp. Neither ID says anything alone."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, [500, 200], (ROWS, 2)), columns=["user", "item"])
    is_same_camp = rows.user % 2 == rows["item"] % 2
    rows["liked"] = is_same_camp ^ (rng.random(ROWS) < 0.03)
    return table(rows, "liked", ids="user item", labels=True)


def diseases() -> Table:
    rows = r("dslabs", "us_contagious_diseases")
    return table(rows[rows.weeks_reporting > 0], "count")


def tuberculosis() -> Table:
    rows = r("tidyr", "who").drop(columns=["iso2", "iso3"])
    return table(rows.melt(["country", "year"], var_name="group"), "value")


def texts(text: pd.Series, y: pd.Series) -> Table:
    """Takes a column of text, and two classes."""
    made = table(pd.DataFrame({"text": text, "y": y}).dropna(), "y", labels=True)
    return made._replace(frame=made.frame.astype(str))


def spam() -> Table:
    rows = read("../streams/sms.tsv", sep="\t", names=["kind", "message"], quoting=3)
    return texts(rows.message, rows.kind)


def tweets() -> Table:
    rows = r("dslabs", "trump_tweets")
    return texts(rows.text, rows.source == "Twitter for Android")


def reviews() -> Table:
    rows = r("modeldata", "training_data")
    return texts(rows.review, rows.score)


def remarks() -> Table:
    rows = r("openintro", "birds")
    return texts(rows.remarks, rows.time_of_day == "Day")


def courses() -> Table:
    rows = r("openintro", "ucla_f18")
    return texts(rows.course, rows.course_numeric >= 200)


def first(rows: int, whole: Table) -> Table:
    return whole._replace(frame=whole.frame[:rows], y=whole.y[:rows])


def logged(whole: Table) -> Table:
    return whole._replace(y=np.log(whole.y))


PAIRS: dict[str, Tables] = {
    "held out": {
        "views on abortion": lambda: answers(
            r("stevedata", "gss_abortion").filter(regex="^ab").dropna()[:8000], labels=True
        ),
        "genes in tissues": lambda: answers(
            r("dslabs", "tissue_gene_expression").select_dtypes("number")
        ),
    },
    "in view": {
        "personality": lambda: answers(r("psych", "bfi").iloc[:, :25]),
        "views on spending": lambda: answers(r("stevedata", "gss_spending").filter(regex="^nat")),
        "views on a park": lambda: answers(r("Ecdat", "Kakadu").loc[:, "recparks":"gov"]),
        "camps": camps,
    },
}
COUNTS: dict[str, Tables] = {
    "held out": {
        "tuberculosis": tuberculosis,
        "terror attacks": lambda: table(r("Ecdat", "incidents.byCountryYr"), "Freq"),
    },
    "in view": {
        "murders": lambda: table(
            r("wooldridge", "countymurders"),
            "murders",
            keep="popul density perc1019 perc2029 rpcpersinc countyid",
            ids="countyid",
            order=("year",),
        ),
        "diseases": diseases,
        "citations": lambda: table(
            r("sandwich", "InstInnovation"),
            "cites",
            keep="company sales capital employment randd industry year",
        ),
        "doctor's contacts": lambda: table(r("Ecdat", "DoctorContacts"), "mdu"),
        "goals": lambda: table(
            r("vcd", "Bundesliga"), "HomeGoals", drop="AwayGoals Date", order=AS_FILED
        ),
    },
}
WORDS: dict[str, Tables] = {
    "held out": {"pilots' remarks": remarks, "course titles": courses},
    "in view": {"spam": spam, "food reviews": reviews, "tweets": tweets},
}
FITS: dict[str, Tables] = {
    "held out": {
        "Saratoga's houses": lambda: logged(table(r("mosaicData", "SaratogaHouses"), "price")),
        "times of checks": lambda: logged(
            table(r("modeldata", "check_times"), "check_time", drop="package status")
        ),
        "computing jobs": lambda: table(r("modeldata", "hpc_data"), "class", labels=True),
        "loans": lambda: table(r("modeldata", "lending_club"), "Class", labels=True),
        "nitrogen oxides": lambda: table(r("robustbase", "NOxEmissions"), "LNOx"),
        "air fares": lambda: table(
            r("wooldridge", "airfare"), "lfare", keep="year id dist passen bmktshr", ids="id"
        ),
    },
    "in view": {
        "Ames's houses": lambda: logged(table(r("modeldata", "ames"), "Sale_Price")),
        "traffic": lambda: first(12_000, IN_VIEW["Metro, shuffled"]()),
        "ratings": lambda: first(20_000, IN_VIEW["ratings"]()),
        "diamonds": lambda: first(10_000, IN_VIEW["diamonds"]()),
        "concrete": lambda: table(r("modeldata", "concrete"), "compressive_strength"),
        "churn": lambda: table(r("modeldata", "mlc_churn"), "churn", labels=True),
        "credit": lambda: table(r("modeldata", "credit_data"), "Status", labels=True),
        "computers": lambda: table(r("Ecdat", "Computers"), "price"),
        "wages": lambda: logged(table(r("ISLR", "Wage"), "wage", drop="logwage")),
    },
}
