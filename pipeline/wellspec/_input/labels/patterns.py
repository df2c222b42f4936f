"""How laboratories spell controls, guides and missing calls in their labels."""

import re

#: Labels of a cell in which no guide was called.
NO_CALL_WORDS = {
    "",
    "none",
    "nan",
    "na",
    "n/a",
    "null",
    "<na>",
    "*",
    "-",
    "unassigned",
    "unknown",
    "no_call",
    "no_guide",
    "excluded",
    "undetermined",
}
#: Labels of a cell that has several guides, which do not say which.
MULTIPLE_WORDS = {"multiple", "multi", "multiplet", "doublet", "ambiguous", "multiple_guides"}

#: Phrases that no gene's name contains, and so mark a control anywhere in a guide's name.
CONTROL_PHRASE = re.compile(
    r"""
    (sg)?
    (   non.?target
      | (?<![a-z]) no.?(target|site)        # NO_SITE, but not inside a word
      | (one.)? non.?gene.?site             # cuts once, outside any gene
      | neg(ative)?.?(control|ctrl|ctl)
      | scrambl
      | safe.?(harbou?r|target)
    )
    [a-z]* \d*                              # the rest of the word, and a number: non-targeting12
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: Short words that mark a control only as the whole name, since genes contain them: NT5E, NCL. For lower-case text.
CONTROL_NAME = re.compile(
    r"""
    ((sg|g|grna|sgrna|guide) [-_ .]?)?                      # sgNT
    (nt|ntc|nc|neg|negative|controls?|ctrl|ctl|scr|safe|aavs1|intergenic|unperturbed|observational)
    ([-_ .]? (control|ctrl))?                               # NT_ctrl
    ([-_ .\#]? (g|sg|grna|sgrna|guide)? [-_ .]? \d*)        # NT_g1
    ([-_.] \d+)*                                            # NT_1_2
    """,
    re.VERBOSE,
)

#: Between the words of a guide's name.
WORD_SEPARATOR = re.compile(r"[_&/:\s]+")

#: A word that may stand beside a control phrase without naming a second target.
FILLER_WORD = re.compile(
    r"""
    (   g|sg|grna|sgrna|guide|human|mouse|cells?
      | [a-z]                               # a replicate's letter
      | [acgt]{15,}                         # the protospacer
      | \d+x                                # how many copies: 3x_neg_ctrl
      | (?-i: p[A-Z]{2,3}) \d+              # the plasmid
    )?
    [-.\#]? \d* [-.]?                       # a number
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: Endings known to name a guide. No others are dropped: GATA1_enhancer and GATA1-AS1 are not knockdowns of GATA1.
GUIDE_ENDING = re.compile(
    r"""
    (   (   [-_. :] (sgrna|grna|guide|sg)                   # GATA1_sg1
          | (?-i: sgRNA | gRNA | (?<=[A-Z\d]) sg)           # GATA1sg1, where only the case shows the join
        ) [-_]? \d+
      | [-_. :] g\d+                                        # GATA1_g1
      | [-_. ] (   kd|ko|np|tss\d*|crispri|sgrna|grna|only  # GATA1_KD, and Mixscape's GATA1 NP
                 | p1p2|p1|p2                               # the promoter
                 | ens[a-z]*[gt][\d.,enst]+                 # the Ensembl ids of the gene or its transcripts
               )
      | _[-+]_ \d+(\.\d+)?                                  # strand and position: GATA1_+_48645022.23
      | _ (?-i: p[A-Z]{2,3}) \d+                            # the plasmid: GATA1_pDS263
      | [-_] [acgt]{15,}                                    # the protospacer
    )$
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: Endings that number a guide without saying so. A gene's name can end alike (NKX2-1), so only one is dropped.
BARE_ENDING = re.compile(
    r"""
    (   [-_. :\#] \d+                       # GATA1_2
      | [-_] [A-Za-z]                       # GATA1_a
      | (?<=[A-Z\d]) g\d+                   # GATA1g2
    )$
    """,
    re.VERBOSE,
)

#: What may come before the target: sgGATA1, or a serial number as in 3412_GATA1.
GUIDE_BEGINNING = re.compile(r"^((sgRNA|gRNA|guide|sg)[-_]?|\d+_)")

#: An ending that only a guide's name has, and no target's.
GUIDE_NUMBER = re.compile(r"([-_. :]g|[-_. :A-Z\d](sgRNA|sgrna|gRNA|grna|guide|sg)[-_]?)\d+$")

#: A drug screen's control, alone or with its dose: DMSO, vehicle_0.1%, [('DMSO_TF', 0.0, 'uM')].
VEHICLE = re.compile(
    r"\W*(dmso(_tf)?|vehicle|veh|untreated|mock)([\W_]+(control|ctrl|only|rep|[munµ]m|h|hr)|[\W\d_]|[munµ]m\b)*",
    re.IGNORECASE,
)

#: Between the guides called in one cell.
GUIDE_SEPARATOR = re.compile(r"\s*(?:[|;]|__)\s*")

#: The same in some files, but in others a part of a name. Before ENST it lists the transcripts of one guide.
COMMA = re.compile(r"\s*,(?!ENST)\s*")

#: Between the guides of one construct, as in GATA1+ctrl. A plus beside an underscore is a strand.
CONSTRUCT_SEPARATOR = re.compile(r"(?<=[^_\s])\s*\+\s*(?=[^_\s])|(?<=_)\+(?=[^_])|(?<=[^_])\+(?=_\D)")

#: How a gene's symbol starts, in human (GATA1) and mouse (Gata1).
SYMBOL_START = re.compile(r"[A-Z][A-Za-z\d]")

#: A prefix of one word in capitals, which could be the symbol of a gene that was not measured.
SYMBOL_AS_PREFIX = re.compile(r"[A-Z\d-]+_")

#: A word of a guide's name, between any of the marks that libraries put between words.
WORD = re.compile(r"[^-_.&/:#\s]+")

#: What a human gene's symbol has, even behind a prefix: TP53, C1orf43, sgMYC.
CAPITALS_OF_SYMBOL = re.compile(r"[A-Z][A-Z\d]")

#: The only human symbols in which most letters are small.
OPEN_READING_FRAME = re.compile(r"C(\d+|X|Y)orf\d+")

#: A word that describes the library or the guide, even in capitals.
LIBRARY_WORD = re.compile(
    r"""
    (   [a-z]* (lib|library|pool) [a-z]?                    # Tcrlibrary, LIBA, subpool
      | crispr[a-z]* | d?cas\d+[a-z]? | (crop|perturb)seq
      | brunello | brie | dolcetto | calabrese | gecko(v\d)?
      | kd | ko | tss | p1p2 | only | exon | promoter | rep | set
    ) \d*
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: A word that makes the target an element near the gene, or a relative of it, and not the gene.
ELEMENT_WORD = re.compile(
    r"""
    (   .*enh.* | e\d+ | distal | proximal | (up|down)stream | intron(ic)? | [35]?utr | near | flank(ing)?
      | dhs | peak | c?cre | element | region | locus | silencer | insulator | chr(\d+|x|y) | snp | rs\d+
      | anti | mut(ant)? | delta
      | antisense | as | os | ps | like                     # Gata1-as1, Rpl3-ps1
    ) \d*
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: How a screen of pairs marks its single guides: GATA1_only_pMJ145.
ONLY_WORD = re.compile(r"_only(_|$)", re.IGNORECASE)

#: A demultiplexer's label for a cell in which it found no tag, and its labels for the others.
DEMULTIPLEXER_NEGATIVE = "negative"
DEMULTIPLEXER_WORDS = {"doublet", "singlet", "multiplet"}
