"""The words of a heading, whatever its letter case and punctuation."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def words(heading: str) -> tuple[str, ...]:
    """Such as ("days", "to", "l", "3") for "DaysTo_L3", without accents."""
    bare = "".join(
        c for c in unicodedata.normalize("NFKD", heading) if not unicodedata.combining(c)
    )
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", bare)
    return tuple(re.findall(r"[^\W\d_]+|\d+|[%#]", spaced.casefold()))


# For each meaning: whole words, and stems that also count inside a word, as in "daystopupa".
_VOCABULARY = {
    "time": (
        "d dia dias jour jours tag tage dag dagen age ages h hr hrs hora horas fecha datum data"
        " zeit tiempo tempo dd ddeg gdd add wk wks dpi dph dah dai dap dat dt check census when",
        "day|(?<!up)date|time|hour|week",
    ),
    "calendar": ("doy j jd jday yday julian ordinal", "dayofy|julian"),
    "duration": (
        "dur dev devel dt int len length spent stadium",
        "period|durat|durac|dauer|develop",
    ),
    "start": (
        "set setup begin began born birth in sown placed seeded collected initial inicio",
        "start|inoc|infest|hatch|laid|laying|ovipos|introduc",
    ),
    "end": ("end ended last exit stop final out", "remov|censor"),
    "death": (
        "die dies dod mort muertos muertas morts tot killed",
        "death|dead|died|mortal|muerte",
    ),
    "survival": ("alive live living left success viable", "surv|remain"),
    "fate": ("fate status state event outcome result cens reason", "censor"),
    "count": (
        "n nb no num nr # new freq total tot sum qty abundance individuals insects anzahl",
        "count(?!r|y)|number|frequen",
    ),
    "running": ("cum cumul running acc accum", "cumul"),
    "initial": ("init start starting seeded density", "initial"),
    "spread": ("se sd sem ci std stdev stderr sterr error deviation variance", ""),
    "mean": ("mean avg average median media", ""),
    "measure": (
        "wt mg g ug mm cm um ml area rh lat lon long ph prop pct perc % ratio index fitness load"
        " score size head body fat dry wet log ln sqrt rate rates conc volume",
        "mass|weigh|width|wing|tibia|thorax|femur|percent|proport|fecund|longev|lifespan|humid"
        "|devrate|peso|diam|height|consum|latit|longit",
    ),
    "identifier": (
        "id ind indiv individual insect specimen animal sample code subject well bug obs"
        " observation row",
        "",
    ),
    "vial": (
        "rep reps repl vial cohort batch tray cup cage jar dish bottle tube plate box block pot"
        " beaker flask pan run trial container family clutch brood",
        "replic",
    ),
    "temperature": ("t tc degc degf", "temp(?!o)|celsius|centigrad|fahrenheit"),
    "treatment": (
        "trt tmt trat food diet strain genus species sp spp dose density group host medium"
        " condition regime",
        "treat|tratam|photoper|genotyp|concentrat|salin",
    ),
    "origin": (
        "pop line site location colony experiment exp season year origin",
        "populat|provinc",
    ),
    "sex": ("sex sexo gender male males female females m f", ""),
    "stage": ("stage stages instar instars stadium phase estadio", "lifestage"),
    "exclusion": ("omit omitted discard discarded ignore", "exclu"),
    "note": ("note notes remark remarks recorder observer", "comment"),
}
_WHOLE_WORDS = {meaning: set(whole.split()) for meaning, (whole, _) in _VOCABULARY.items()}

# The course of life. A stage's number is that of the event with which it starts.
EGG, LARVA, PREPUPA, PUPA, ADULT = range(5)
_STAGES = {
    EGG: r"^eggs?|embryo|laid|laying|ovipos|huevo|oeuf",
    LARVA: r"larv|nymph|ninf|juven|instar|hatch|naupl|copepodi|caterpil|subadult|immature",
    PREPUPA: r"wand|prepup|cocoon|spin",
    PUPA: r"(?<!pre)pup|chrysal|^[eln]to p$",
    ADULT: r"(?<!sub)adult|emerg|eclos|^ecl$|imag|matur(?!e)|metamorph|^[elnp]to a$",
}


@lru_cache(maxsize=4096)
def meanings(heading: str) -> frozenset[str]:
    """The keys of the vocabulary that a heading has a word for."""
    own = words(heading)
    found = {
        meaning
        for meaning, (_, stems) in _VOCABULARY.items()
        if any(word in _WHOLE_WORDS[meaning] or (stems and re.search(stems, word)) for word in own)
    }
    if "calendar" in found:
        found.add("time")
    if re.fullmatch(r"\W*([°º]|deg\w*)[ _.]?[cf]\W*", heading, re.IGNORECASE):  # a bare unit
        found.add("temperature")
    if {"std", "st", "standard"} & set(own):  # "std dev" is no development
        found.discard("duration")
    return frozenset(found)


def life_stage(heading: str) -> int | None:
    """The latest stage that a heading names, such as `PUPA` for "egg to pupation"."""
    phrase = " ".join(words(heading)).replace("pre pup", "prepup").replace("sub adult", "subadult")
    own = [*phrase.split(), phrase]
    found = [s for s, stems in _STAGES.items() if any(re.search(stems, word) for word in own)]
    return max(found, default=None)


def is_length_of_stage(heading: str) -> bool:
    """Whether a heading names the time spent in one stage, as "larval period" or "egg days" do."""
    own, meant = words(heading), meanings(heading)
    if {"to", "until", "at", "age", "total"} & set(own) or re.search("to[a-z]{3}", "".join(own)):
        return False
    is_state = any(re.fullmatch(r"eggs?|larva[el]?|nymph(s|al)?|pupal|instar|l|in", w) for w in own)
    return "duration" in meant or (is_state and bool({"days", "hours", "time", "d"} & set(own)))
