#include "options.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

PetscErrorCode OptionsRead(BilevelModel model, PetscInt count, Option *options[])
{
  PetscOptions database;
  const char *prefix;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectGetOptions((PetscObject)model, &database));
  PetscCall(PetscObjectGetOptionsPrefix((PetscObject)model, &prefix));
  PetscOptionsBegin(PetscObjectComm((PetscObject)model), prefix, options[0]->name, NULL); /* -help shows a title once */
  PetscOptionsObject->options = database; /* PetscObjectOptionsBegin() would need PETSc's private header */
  for (PetscInt i = 0; i < count; i++) {
    Option *option = options[i];
    char text[OPTION_TEXT] = "";

    PetscCall(PetscOptionsString(option->name, option->help, NULL, option->text, text, sizeof text, &option->given));
    if (option->given) PetscCall(PetscStrncpy(option->text, text, sizeof option->text));
  }
  PetscOptionsEnd();
  for (PetscInt i = 0; i < count; i++) {
    Require(!options[i]->given || options[i]->text[0], "%s needs a value", options[i]->name);
    Require(strlen(options[i]->text) < OPTION_TEXT - 1, "%s is longer than %d characters", options[i]->name,
            OPTION_TEXT - 2);
  }
  PetscFunctionReturn(0);
}

PetscErrorCode OptionGetReals(const Option *option, PetscInt capacity, PetscInt *count, PetscReal values[])
{
  const char *item = option->text;

  PetscFunctionBeginUser;
  Require(capacity > 1 || !strchr(item, ','), "%s %s: give one number, with a decimal point and no comma", option->name,
          option->text);
  for (*count = 0; item; (*count)++) {
    const size_t length = strcspn(item, ",");
    char *end;

    Require(*count < capacity, "%s %s: give at most %" PetscInt_FMT " numbers", option->name, option->text, capacity);
    values[*count] = strtod(item, &end);
    Require(length > 0 && end == item + length && strspn(item, "0123456789+-.eE") == length && isfinite(values[*count]),
            "%s %s: \"%.*s\" is not a finite number", option->name, option->text, (int)length, item);
    item = *end ? end + 1 : NULL;
  }
  PetscFunctionReturn(0);
}

PetscErrorCode OptionGetReal(const Option *option, PetscReal *value)
{
  PetscInt count;

  PetscFunctionBeginUser;
  PetscCall(OptionGetReals(option, 1, &count, value));
  PetscFunctionReturn(0);
}

PetscErrorCode OptionGetPositive(const Option *option, PetscReal *value)
{
  PetscFunctionBeginUser;
  PetscCall(OptionGetReal(option, value));
  Require(*value > 0, "%s %s: the value must be positive", option->name, option->text);
  PetscFunctionReturn(0);
}

PetscErrorCode OptionSplitNames(Option *option, PetscInt *count)
{
  char *text = option->text;
  const size_t length = strlen(text);

  PetscFunctionBeginUser;
  Require(length > 0 && text[0] != ',' && text[length - 1] != ',' && !strstr(text, ",,"),
          "%s %s: a name is missing; separate the names by single commas, with no spaces", option->name, text);
  *count = 1;
  for (char *comma = strchr(text, ','); comma; comma = strchr(comma + 1, ',')) {
    *comma = '\0';
    (*count)++;
  }
  for (PetscInt i = 0; i < *count; i++) {
    const char *name = OptionName(option, i);

    for (const char *other = text; other != name; other += strlen(other) + 1)
      Require(strcmp(name, other) != 0, "%s names %s twice", option->name, name);
  }
  PetscFunctionReturn(0);
}

const char *OptionName(const Option *option, PetscInt index)
{
  const char *name = option->text;

  for (PetscInt i = 0; i < index; i++) name += strlen(name) + 1;
  return name;
}

PetscErrorCode OptionRecord(BilevelModel model, const Option *option, PetscInt count, const PetscReal values[])
{
  char list[128] = "";

  PetscFunctionBeginUser;
  for (PetscInt i = 0; i < count; i++) {
    char number[32];

    /* The fewest digits that give the same number back. */
    for (int digits = 15; digits <= 17; digits++)
      if (snprintf(number, sizeof number, "%.*g", digits, values[i]) > 0 && strtod(number, NULL) == values[i]) break;
    if (i > 0) PetscCall(PetscStrlcat(list, ",", sizeof list));
    PetscCall(PetscStrlcat(list, number, sizeof list));
  }
  PetscCall(BilevelModelSetParameter(model, option->name + 1, list));
  PetscFunctionReturn(0);
}

PetscErrorCode OptionsCreateState(BilevelModel model, BilevelState *state)
{
  PetscOptions database;
  const char *prefix;

  PetscFunctionBeginUser;
  PetscCall(BilevelStateCreate(PetscObjectComm((PetscObject)model), state));
  PetscCall(PetscObjectGetOptions((PetscObject)model, &database));
  PetscCall(PetscObjectSetOptions((PetscObject)*state, database));
  PetscCall(PetscObjectGetOptionsPrefix((PetscObject)model, &prefix));
  if (prefix) PetscCall(BilevelStateSetOptionsPrefix(*state, prefix));
  PetscFunctionReturn(0);
}
