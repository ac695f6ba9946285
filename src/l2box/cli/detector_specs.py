"""How every subcommand's help describes a detector."""

SPEC_HELP = (
    "a name or checkpoint, with options as in kbest:k=64; your own my_module:attribute; "
    "or a checkpoint of your own class, as CKPT:into=my_module:Mine"
)
